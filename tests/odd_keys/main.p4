// Keys that are no whole bytes, or whose bytes look like something else. Each table notes its
// result in the frame.
#include <core.p4>
#include <v1model.p4>

header frame_h {
    bit<112> ethernet;
    bit<4>   unused;
    bit<12>  vlan;
    bit<16>  service;
    bit<8>   kind;
    bit<32>  notes;
}

struct headers_t { frame_h frame; }
struct metadata_t { }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.frame);
        transition accept;
    }
}

control Arrive(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action note(bit<8> value) { hdr.frame.notes = hdr.frame.notes[23:0] ++ value; }
    action deny() { mark_to_drop(standard); }

    table ports {
        key = {
            hdr.frame.kind        : ternary @name("kind");
            standard.ingress_port : range   @name("port");
        }
        actions = { note; deny; }
        default_action = note(0);
    }

    table services {
        key = { hdr.frame.service : range @name("service"); }
        actions = { note; deny; }
        default_action = note(0);
    }

    table vlans {
        key = { hdr.frame.vlan : lpm @name("vlan"); }
        actions = { note; deny; }
        default_action = note(0);
    }

    apply {
        standard.egress_spec = 2;
        ports.apply();
        services.apply();
        vlans.apply();
    }
}

control Leave(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action stamp(bit<8> value) { hdr.frame.notes[31:24] = value; }

    table leave {
        key = {
            hdr.frame.kind       : ternary @name("kind");
            standard.egress_port : range   @name("port");
        }
        actions = { stamp; NoAction; }
    }

    apply { leave.apply(); }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply { } }

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.frame); }
}

V1Switch(Parse(), NoChecksum(), Arrive(), Leave(), NoChecksum(), Deparse()) main;
