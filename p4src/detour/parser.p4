// Takes the marker off the front of a frame, if it has one.
parser DetourParser(packet_in packet, out detour_marker_h marker, inout detour_t detour) {
    state start {
        bit<112> ethernet = packet.lookahead<bit<112>>();
        detour.addresses = ethernet[111:16];
        transition select(ethernet[15:0]) {
            DETOUR_ETHER_TYPE: marked;
            default:           accept;
        }
    }

    state marked {
        detour.looks_marked = true;  // even if the frame ends inside the marker
        packet.extract(marker);
        transition accept;
    }
}
