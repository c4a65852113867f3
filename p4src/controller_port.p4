// Packet-out and packet-in.

control PacketOut(in packet_out_h header_out, inout standard_metadata_t standard) {
    apply {
        if (header_out.isValid()) {
            if (header_out.egress_port < 512) {
                standard.egress_spec = (port_t) header_out.egress_port;
            } else {
                mark_to_drop(standard);
            }
            exit;
        }
    }
}

control PacketIn(inout packet_in_h header_in, in standard_metadata_t standard) {
    apply {
        if (standard.egress_port == CPU_PORT) {
            header_in.setValid();
            header_in.ingress_port = (bit<16>) standard.ingress_port;
        }
    }
}
