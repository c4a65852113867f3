// One of each thing that P4Runtime can configure, and each way round the switch. A frame picks a
// case, and leaves on port 2 with the results in it.
#include <core.p4>
#include <v1model.p4>

enum bit<8> Case {
    RANGES = 1, PREFIXES = 2, CONSTANTS = 3, PROFILE = 4, SELECTOR = 5, ARRAYS = 6, DIGEST = 7,
    INGRESS_CLONE = 8, EGRESS_CLONE = 9, RESUBMIT = 10, RECIRCULATE = 11, MULTICAST = 12
}

const bit<8> KEPT = 1;

header request_h { bit<112> ethernet; Case kind; bit<8> a; bit<8> b; bit<8> mark; }
header extra_h   { bit<8> value; }
header report_h {
    bit<8> instance_type; bit<8> replica; bit<8> ingress_port; bit<8> length;
    bit<8> kept; bit<8> lost; bit<8> colour;
}

struct headers_t { request_h request; extra_h extra; report_h report; }
struct sample_t  { bit<8> a; bit<9> port; }

struct metadata_t {
    @field_list(KEPT) bit<8> kept;
    bit<8> lost;
    bit<8> colour;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.request);
        transition select(hdr.request.b) { 0xee: extra; default: accept; }
    }

    state extra { packet.extract(hdr.extra); transition accept; }
}

control Arrive(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    counter(3, CounterType.packets) packets;
    meter(3, MeterType.bytes) bytes;
    register<bit<8>>(3) cells;
    direct_counter(CounterType.bytes) ranges_counter;
    direct_meter<bit<8>>(MeterType.packets) ranges_meter;
    action_profile(8) profile;
    @max_group_size(8) action_selector(HashAlgorithm.crc16, 16, 16) balancer;

    action mark(bit<8> value) { hdr.request.mark = value; }

    action metered_mark(bit<8> value) {
        hdr.request.mark = value;
        ranges_meter.read(meta.colour);
    }

    table ranges {
        key = {
            hdr.request.a: range @name("a");
            hdr.request.b: optional @name("b");
            hdr.extra.isValid(): ternary @name("has_extra");
            hdr.extra.value: ternary @name("extra");
        }
        actions = { metered_mark; }
        counters = ranges_counter;
        meters = ranges_meter;
    }

    table prefixes {
        key = {
            hdr.request.a: lpm @name("a");
            hdr.request.b & 0x0f: exact @name("b");
        }
        actions = { mark; }
        default_action = mark(0xdd);
        support_timeout = true;
    }

    table constants {
        key = {
            hdr.request.a: range @name("a");
            hdr.request.b: ternary @name("b");
        }
        actions = { mark; }
        const default_action = mark(0xdd);
        const entries = {
            (3 .. 9, 1 &&& 1): mark(1);
            (5 .. 20, _):      mark(2);
            (_, 7):            mark(3);
        }
    }

    table by_profile {
        key = { hdr.request.a: exact @name("a"); }
        actions = { mark; }
        implementation = profile;
    }

    table by_balancer {
        key = {
            hdr.request.a: exact @name("a");
            hdr.request.b: selector;
        }
        actions = { mark; }
        implementation = balancer;
    }

    apply {
        bit<32> a = (bit<32>) hdr.request.a;
        standard.egress_spec = 2;
        if (standard.instance_type == 0) {
            meta.kept = 0x11;
            meta.lost = 0x22;
        }
        switch (hdr.request.kind) {
            Case.RANGES:    { ranges.apply(); }
            Case.PREFIXES:  { prefixes.apply(); }
            Case.CONSTANTS: { constants.apply(); }
            Case.PROFILE:   { if (by_profile.apply().miss) { hdr.request.mark = 0xdd; } }
            Case.SELECTOR:  { by_balancer.apply(); }
            Case.ARRAYS: {
                packets.count(a);
                bytes.execute_meter(a, meta.colour);
                cells.write(a, 1);
            }
            Case.DIGEST: { digest<sample_t>(1, { hdr.request.a, standard.ingress_port }); }
            Case.INGRESS_CLONE: {
                hdr.request.mark = 1;
                clone_preserving_field_list(CloneType.I2E, a, KEPT);
            }
            Case.RESUBMIT: {
                hdr.request.mark = hdr.request.mark + 1;
                if (standard.instance_type == 0) { resubmit_preserving_field_list(KEPT); }
            }
            Case.MULTICAST: {
                standard.mcast_grp = (bit<16>) a;
                truncate(20);
            }
        }
    }
}

control Depart(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        hdr.report = {
            (bit<8>) standard.instance_type, (bit<8>) standard.egress_rid,
            (bit<8>) standard.ingress_port, (bit<8>) standard.packet_length,
            meta.kept, meta.lost, meta.colour
        };
        if (hdr.request.kind == Case.EGRESS_CLONE && standard.instance_type == 0) {
            hdr.request.mark = 1;
            clone_preserving_field_list(CloneType.E2E, (bit<32>) hdr.request.a, KEPT);
        } else if (hdr.request.kind == Case.RECIRCULATE && hdr.request.a > 0) {
            hdr.request.a = hdr.request.a - 1;
            recirculate_preserving_field_list(KEPT);
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

V1Switch(Parse(), NoChecksum(), Arrive(), Depart(), NoChecksum(), Deparse()) main;
