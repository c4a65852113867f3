// The weaver puts each switch's own number in place of this one.
const bit<9> CPU_PORT = 510;

// The weaver moves the lookahead of `from_controller`, and the advance of `probe`, to the end of
// the program's packet-out header.
parser DetourParser(packet_in packet, out headers_t hdr, inout detour_t detour,
                    inout standard_metadata_t standard) {
    state start {
        transition select(standard.ingress_port, standard.packet_length) {
            (INNER_PORT, _):            inner_pass;
            (CPU_PORT, 0 &&& ~32w0x3F): hook_program;  // too short to look into
            (CPU_PORT, _):              from_controller;
            (_, 0 &&& ~32w0xF):         hook_program;
            default:                    from_port;
        }
    }

    state from_port {
        transition select(packet.lookahead<bit<96>>()) {
            LINK_SEAL:                        sealed;
            GREETING_SEAL &&& SOURCE_ADDRESS: greeted;
            default:                          hook_program;
        }
    }

    state from_controller {
        transition select(packet.lookahead<bit<96>>()) {
            CONTROLLER_SEAL: probe;
            LINK_SEAL:       literal;
            default:         hook_program;
        }
    }

    // What the program has resubmitted or recirculated has not come over a link.
    state sealed {
        transition select(standard.instance_type) {
            0:       marked;
            default: literal;
        }
    }

    state literal {
        detour.pass = LITERAL;
        detour.is_literal = 1;
        transition hook_program;
    }

    state probe {
        packet.advance(8);
        transition marked;
    }

    state marked {
        detour.pass = MARKED;  // even if the frame ends inside the marker
        packet.extract(hdr.marker);
        transition select(hdr.marker.is_probe, hdr.marker.phase, hdr.marker.ahead, hdr.marker.behind) {
            (_, ESCAPED, _, _):  accept;
            (1, _, _, _):        accept;
            (_, OUTBOUND, 0, _): hook_guest;
            (_, OUTBOUND, _, _): accept;
            (_, _, _, 0):        hook_home;
            default:             accept;
        }
    }

    state greeted {
        detour.pass = MARKED;
        packet.extract(hdr.greeting);
        transition accept;
    }

    state inner_pass {
        standard.ingress_port = detour.in_port;
        standard.instance_type = (bit<32>) detour.instance_type;
        transition select(detour.pass) {
            RESUMED: hook_resumed;
            LITERAL: literal;
            default: accept;
        }
    }

    // Each has a statement only so that p4c keeps it.
    state hook_program { detour.hops = 0; transition accept; }  // the program's parser
    state hook_resumed { detour.hops = 1; transition accept; }  // what that inherits, then the same
    state hook_guest   { detour.hops = 2; transition accept; }  // extracts the key
    state hook_home    { detour.hops = 3; transition accept; }  // the answer and the context
}
