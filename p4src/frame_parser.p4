// A frame that ends early is still looked up: what was not parsed passes through as payload.
parser FrameParser(packet_in packet, out frame_t frame, inout flow_key_t key) {
    state start {
        packet.extract(frame.ethernet);
        key.eth_src    = frame.ethernet.src;
        key.eth_dst    = frame.ethernet.dst;
        key.ether_type = frame.ethernet.ether_type;
        transition select(frame.ethernet.ether_type) {
            ETHER_TYPE_IPV4: ipv4;
            default:         accept;
        }
    }

    state ipv4 {
        packet.extract(frame.ipv4);
        key.ipv4_src = frame.ipv4.src;
        key.ipv4_dst = frame.ipv4.dst;
        key.ip_proto = frame.ipv4.protocol;
        transition select(frame.ipv4.ihl) {
            0 .. 4:  accept;
            5:       transport;
            default: ipv4_options;
        }
    }

    state ipv4_options {
        packet.extract(frame.ipv4_options, ((bit<32>) frame.ipv4.ihl - 5) * 32);
        transition transport;
    }

    // Only a datagram's first fragment has ports.
    state transport {
        transition select(frame.ipv4.fragment_offset, frame.ipv4.protocol) {
            (0, IP_PROTO_TCP): l4_ports;
            (0, IP_PROTO_UDP): l4_ports;
            default:           accept;
        }
    }

    state l4_ports {
        packet.extract(frame.l4);
        key.l4_src = frame.l4.src;
        key.l4_dst = frame.l4.dst;
        transition accept;
    }
}
