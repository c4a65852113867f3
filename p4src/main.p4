// A switch with one ternary table, `flows`, as an application sees it. The controller weaves
// the detour into it like into any other program.
#include <core.p4>
#include <v1model.p4>

#include "sizes.p4"
#include "headers.p4"
#include "frame_parser.p4"
#include "controller_port.p4"
#include "flows.p4"

struct headers_t {
    packet_out_h packet_out;
    packet_in_h  packet_in;
    frame_t      frame;
}

struct metadata_t {
    flow_key_t key_fields;
}

parser MainParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                  inout standard_metadata_t standard) {
    state start {
        transition select(standard.ingress_port) {
            CPU_PORT: from_controller;
            default:  frame;
        }
    }

    state from_controller {
        packet.extract(hdr.packet_out);
        transition frame;
    }

    state frame {
        FrameParser.apply(packet, hdr.frame, meta.key_fields);
        transition accept;
    }
}

control MainIngress(inout headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t standard) {
    apply {
        PacketOut.apply(hdr.packet_out, standard);
        Flows.apply(hdr.frame, meta.key_fields, standard);
    }
}

control MainEgress(inout headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t standard) {
    apply {
        PacketIn.apply(hdr.packet_in, standard);
    }
}

control MainDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.frame);
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

V1Switch(MainParser(), NoChecksum(), MainIngress(), MainEgress(), NoChecksum(),
         MainDeparser()) main;
