// Five chained tables of all match kinds, whose packets tell on a faulty detour: they report the
// metadata, the lengths and what the parser saw, and every action leaves a trace.
#include <core.p4>
#include <v1model.p4>

const bit<16> TAGGED = 0x88B6;
const bit<16> DATA   = 0x9000;
const bit<8>  TALLY  = 255;  // such a packet only reads a register
const bit<32> SIZE   = 32;

header ethernet_h { bit<48> dst; bit<48> src; bit<16> ether_type; }
header tag_h      { bit<16> value; bit<16> ether_type; }
header data_h     { bit<16> id; bit<32> address; bit<16> port; bit<8> kind; }
header report_h   { bit<16> parsed; bit<32> trail; bit<16> in_length; bit<16> out_length; }

struct headers_t { ethernet_h ethernet; tag_h tag; data_h data; report_h report; }

struct metadata_t {
    @field_list(1) bit<32> trail;
    bit<16> parsed;
    bit<2>  zone;
    bit<8>  hop;
    bit<2>  mark;
    bit<2>  colour;
}

struct sighting_t { bit<32> address; bit<8> hop; }

parser ChainParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) { TAGGED: tag; DATA: data; }
    }
    state tag {
        packet.extract(hdr.tag);
        transition data;
    }
    state data {
        packet.extract(hdr.data);
        packet.extract(hdr.report);
        meta.parsed = hdr.data.id;
        transition accept;
    }
}

control ChainIngress(inout headers_t hdr, inout metadata_t meta,
                     inout standard_metadata_t standard) {
    register<bit<32>>(8) totals;
    counter(8, CounterType.packets_and_bytes) visits;
    meter(4, MeterType.packets) limits;
    direct_counter(CounterType.packets_and_bytes) classify_hits;
    direct_counter(CounterType.packets_and_bytes) guard_hits;
    direct_meter<bit<2>>(MeterType.packets) police_rate;
    action_selector(HashAlgorithm.crc16, 128, 14) ways;

    // Sums do not depend on the order of the packets, which a detour may change.
    action note(bit<8> value) {
        bit<32> total;
        meta.trail = (meta.trail << 5) + (bit<32>) value;
        visits.count((bit<32>) (value & 7));
        totals.read(total, (bit<32>) (value & 7));
        totals.write((bit<32>) (value & 7), total + standard.packet_length);
    }

    action rename(bit<2> zone, bit<8> value) {
        meta.zone = zone;
        hdr.data.id = hdr.data.id + (bit<16>) value;
        note(value);
    }
    action untag(bit<2> zone) {
        meta.zone = zone;
        hdr.ethernet.ether_type = DATA;
        hdr.tag.setInvalid();
    }
    action copy(bit<2> zone) {
        meta.zone = zone;
        clone_preserving_field_list(CloneType.I2E, 1, 1);
    }
    table classify {
        key = { hdr.data.id : exact; }
        actions = { rename; untag; copy; }
        default_action = rename(0, 1);
        counters = classify_hits;
        size = SIZE;
    }

    action set_hop(bit<8> hop) {
        meta.hop = hop;
        note(hop);
    }
    action learn(bit<8> hop) {
        meta.hop = hop;
        digest<sighting_t>(1, { hdr.data.address, hop });
    }
    table route {
        key = { meta.zone : exact; hdr.data.address : lpm; }
        actions = { set_hop; learn; }
        default_action = set_hop(2);
        size = SIZE;
    }

    action tag(bit<2> mark, bit<16> value) {
        meta.mark = mark;
        hdr.ethernet.ether_type = TAGGED;
        hdr.tag = { value, DATA };
    }
    action leave(bit<2> port) {
        standard.egress_spec = (bit<9>) port + 1;
        exit;
    }
    table guard {
        key = { meta.hop : ternary; hdr.data.kind : ternary; hdr.tag.value : ternary; }
        actions = { tag; leave; NoAction; }
        counters = guard_hits;
        size = SIZE;
    }

    action serve(bit<8> value) {
        meta.hop = meta.hop ^ value;
        limits.execute_meter((bit<32>) (value & 3), meta.colour);
        note(value);
    }
    action flood() {
        standard.mcast_grp = 1;
    }
    table service {
        key = { hdr.data.port : range; meta.mark : optional; }
        actions = { serve; flood; NoAction; }
        support_timeout = true;
        size = SIZE;
    }

    action send(bit<2> port, bit<8> value) {
        standard.egress_spec = (bit<9>) port + 1;
        note(value);
    }
    table next {
        key = { meta.hop : exact; hdr.data.address : selector; }
        actions = { send; NoAction; }
        implementation = ways;
        size = SIZE;
    }

    action police_it() {
        police_rate.read(meta.colour);
    }
    table police {
        key = { hdr.data.kind : exact; }
        actions = { police_it; NoAction; }
        meters = police_rate;
        size = 256;
    }

    apply {
        standard.egress_spec = 1;
        if (!hdr.report.isValid()) {
            mark_to_drop(standard);
        } else if (hdr.data.kind == TALLY) {
            totals.read(meta.trail, (bit<32>) (hdr.data.id & 7));
        } else {
            classify.apply();
            route.apply();
            if (guard.apply().hit) {
                meta.trail = meta.trail + 7;
            }
            switch (service.apply().action_run) {
                flood:   { }
                default: { next.apply(); }
            }
            police.apply();
            hdr.report.in_length = (bit<16>) standard.packet_length;
        }
    }
}

control ChainEgress(inout headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t standard) {
    action stamp(bit<48> src) {
        hdr.ethernet.src = src;
    }
    table source {
        key = { standard.egress_port : exact; }
        actions = { stamp; NoAction; }
        size = 512;
    }

    apply {
        source.apply();
        hdr.report.trail = meta.trail;
        hdr.report.out_length = (bit<16>) standard.packet_length;
        if (standard.instance_type != 1) {  // a clone's other metadata is whatever was left behind
            hdr.report.parsed = meta.parsed;
        }
    }
}

control ChainDeparser(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

V1Switch(ChainParser(), NoChecksum(), ChainIngress(), ChainEgress(), NoChecksum(),
         ChainDeparser()) main;
