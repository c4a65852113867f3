// An IPv6 access list, with one of each other kind of entity around it.
#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 510;

header ethernet_h {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

header ipv6_h {
    bit<4>   version;
    bit<8>   traffic_class;
    bit<20>  flow_label;
    bit<16>  payload_length;
    bit<8>   next_header;
    bit<8>   hop_limit;
    bit<128> src;
    bit<128> dst;
}

header ports_h {
    bit<16> src;
    bit<16> dst;
}

struct headers_t {
    ethernet_h      ethernet;
    ipv6_h          ipv6;
    ports_h         ports;
}

struct metadata_t {

    // Copies, because the fields of an absent header are undefined and may differ between switches.
    bit<128> src;
    bit<128> dst;
    bit<8>   next_header;
    bit<16>  dst_port;
    bit<8>   first_class;
    bit<2>   colour;
}

struct sighting_t {
    bit<128> src;
}

parser AclParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                 inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            0x86DD:  ipv6;
            default: accept;
        }
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        meta.first_class = hdr.ipv6.traffic_class;
        meta.src = hdr.ipv6.src;
        meta.dst = hdr.ipv6.dst;
        meta.next_header = hdr.ipv6.next_header;
        transition select(hdr.ipv6.next_header) {
            6:       ports;
            17:      ports;
            default: accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        meta.dst_port = hdr.ports.dst;
        transition accept;
    }
}

control AclIngress(inout headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t standard) {
    action permit(bit<9> port) {
        standard.egress_spec = port;
    }

    action remark(bit<9> port, bit<8> traffic_class) {
        standard.egress_spec = port;
        hdr.ipv6.traffic_class = traffic_class;
    }

    action deny() {
        mark_to_drop(standard);
    }

    direct_counter(CounterType.packets_and_bytes) acl_counter;

    table acl {
        key = {
            meta.src         : ternary @name("src");
            meta.dst         : ternary @name("dst");
            meta.next_header : ternary @name("next_header");
            meta.dst_port    : ternary @name("dst_port");
        }
        actions = { permit; remark; deny; }
        default_action = deny();
        counters = acl_counter;
    }

    apply {
        acl.apply();
        digest<sighting_t>(1, { meta.src });
    }
}

control AclEgress(inout headers_t hdr, inout metadata_t meta,
                  inout standard_metadata_t standard) {
    action set_source(bit<48> mac) {
        hdr.ethernet.src = mac;
    }

    // An ordinary table, which the controller passes through.
    table port_mac {
        key = { standard.egress_port : exact @name("port"); }
        actions = { set_source; }
    }

    action_profile(16) sources;
    table shared_mac {
        key = { standard.egress_port : exact @name("port"); }
        actions = { set_source; }
        implementation = sources;
    }

    direct_meter<bit<2>>(MeterType.packets) port_rate;
    action police() {
        port_rate.read(meta.colour);
    }
    table policed {
        key = { standard.egress_port : exact @name("port"); }
        actions = { police; }
        meters = port_rate;
    }

    counter(524288, CounterType.packets) labels;

    apply {
        port_mac.apply();
        shared_mac.apply();
        policed.apply();
        hdr.ipv6.flow_label = (bit<20>) meta.first_class;
        labels.count((bit<32>) meta.first_class);
    }
}

control AclDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

V1Switch(AclParser(), NoChecksum(), AclIngress(), AclEgress(), NoChecksum(), AclDeparser()) main;
