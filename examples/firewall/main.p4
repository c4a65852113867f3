// A firewall that lets only known services through: an ordinary program, which knows nothing of
// delegation. It routes what it admits, so each packet leaves with a lower TTL.
#include <core.p4>
#include <v1model.p4>

header ethernet_h {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

header ipv4_h {
    bit<8>  version_and_length;
    bit<8>  traffic_class;
    bit<16> total_length;
    bit<32> fragment;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ports_h {
    bit<16> src;
    bit<16> dst;
}

struct headers_t {
    ethernet_h ethernet;
    ipv4_h     ipv4;
    ports_h    ports;
}

struct metadata_t { }

parser FirewallParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                      inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            0x0800:  ipv4;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.version_and_length, hdr.ipv4.protocol) {
            (0x45, 6):  ports;
            (0x45, 17): ports;
            default:    accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

control Firewall(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action admit(bit<9> port) {
        standard.egress_spec = port;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    action deny() {
        mark_to_drop(standard);
    }

    table services {
        key = {
            hdr.ipv4.dst      : exact @name("server");
            hdr.ipv4.protocol : exact @name("protocol");
            hdr.ports.dst     : exact @name("service");
        }
        actions = { admit; deny; }
        default_action = deny();
    }

    apply {
        if (hdr.ports.isValid()) {
            services.apply();
        } else {
            deny();
        }
    }
}

control NoEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply { }
}

control NoVerification(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control NewChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(
            hdr.ports.isValid(),
            { hdr.ipv4.version_and_length, hdr.ipv4.traffic_class, hdr.ipv4.total_length,
              hdr.ipv4.fragment, hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst },
            hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control FirewallDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(FirewallParser(), NoVerification(), Firewall(), NoEgress(), NewChecksum(),
         FirewallDeparser()) main;
