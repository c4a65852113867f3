// A router as a student would write it. Each mistake_* folder plants one mistake in it.
#include <core.p4>
#include <v1model.p4>

header ethernet_h { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_h {
    bit<16> start; bit<16> length; bit<32> fragment; bit<8> ttl; bit<8> protocol; bit<16> checksum;
    bit<32> src; bit<32> dst;
}
struct Headers { ethernet_h ethernet; ipv4_h ipv4; }
struct Metadata {}

parser Parse(packet_in packet, out Headers hdr, inout Metadata meta, inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
#ifdef DECIMAL_TYPE
            800: parse_ipv4;
#else
            0x800: parse_ipv4;
#endif
            default: accept;
        }
    }
    state parse_ipv4 { packet.extract(hdr.ipv4); transition accept; }
}

control Route(inout Headers hdr, inout Metadata meta, inout standard_metadata_t std) {
    action drop() { mark_to_drop(std); }
    action forward(bit<48> mac, bit<9> port) {
#ifdef EGRESS_PORT
        std.egress_port = port;
#else
        std.egress_spec = port;
#endif
        hdr.ethernet.dst = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }
    table routes {
#ifdef SOURCE_AS_KEY
        key = { hdr.ipv4.src: lpm @name("address"); }
#else
        key = { hdr.ipv4.dst: lpm @name("address"); }
#endif
        actions = { forward; drop; }
        default_action = drop();
    }
    apply { if (hdr.ipv4.isValid()) { routes.apply(); } else { drop(); } }
}

control Leave(inout Headers hdr, inout Metadata meta, inout standard_metadata_t std) { apply {} }
control Verify(inout Headers hdr, inout Metadata meta) { apply {} }

control Sum(inout Headers hdr, inout Metadata meta) {
    apply {
#ifndef NO_CHECKSUM
        update_checksum(
            hdr.ipv4.isValid(),
            { hdr.ipv4.start, hdr.ipv4.length, hdr.ipv4.fragment, hdr.ipv4.ttl, hdr.ipv4.protocol,
              hdr.ipv4.src, hdr.ipv4.dst },
            hdr.ipv4.checksum, HashAlgorithm.csum16);
#endif
    }
}

control Deparse(packet_out packet, in Headers hdr) {
    apply {
        packet.emit(hdr.ethernet);
#ifndef NOT_EMITTED
        packet.emit(hdr.ipv4);
#endif
    }
}

V1Switch(Parse(), Verify(), Route(), Leave(), Sum(), Deparse()) main;
