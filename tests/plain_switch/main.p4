// The application's table and nothing else: the switch that the controller pretends to be.
#include <core.p4>
#include <v1model.p4>

#include "sizes.p4"
#include "headers.p4"
#include "frame_parser.p4"
#include "controller_port.p4"

struct headers_t {
    packet_out_h packet_out;
    packet_in_h  packet_in;
    frame_t      frame;
}

parser PlainParser(packet_in packet, out headers_t hdr, inout flow_key_t key_fields,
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
        FrameParser.apply(packet, hdr.frame, key_fields);
        transition accept;
    }
}

control Flows(inout frame_t frame, in flow_key_t key_fields, inout standard_metadata_t standard) {
#include "actions.p4"

    @name(".flows_counter")
    direct_counter(CounterType.packets_and_bytes) flows_counter;

    @name(".flows")
    table flows {
        key = { FLOW_KEYS(key_fields, standard) }
        actions = { forward; route; multicast; punt; drop; }
        default_action = drop();
        counters = flows_counter;
        support_timeout = true;
        size = 65536;
    }

    apply {
        flows.apply();
    }
}

control PlainIngress(inout headers_t hdr, inout flow_key_t key_fields,
                     inout standard_metadata_t standard) {
    apply {
        PacketOut.apply(hdr.packet_out, standard);
        Flows.apply(hdr.frame, key_fields, standard);
    }
}

control PlainEgress(inout headers_t hdr, inout flow_key_t key_fields,
                    inout standard_metadata_t standard) {
    apply {
        PacketIn.apply(hdr.packet_in, standard);
    }
}

control PlainDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.frame);
    }
}

control NoChecksum(inout headers_t hdr, inout flow_key_t key_fields) {
    apply { }
}

V1Switch(PlainParser(), NoChecksum(), PlainIngress(), PlainEgress(), NoChecksum(),
         PlainDeparser()) main;
