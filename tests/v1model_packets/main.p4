// What v1model can do to a packet without a controller. Each frame picks a case, and leaves on
// port 2 with the results in it.
#include <core.p4>
#include <v1model.p4>

error { Refused }

enum bit<8> Case {
    ARITHMETIC = 1, STACK = 2, UNION = 3, UNION_STACK = 4, VARBIT = 5, SKIP = 6, HASHES = 7,
    CHECKSUMS = 8, REGISTER = 9, MISCELLANY = 10
}

header request_h { bit<112> ethernet; Case kind; bit<8> a; bit<8> b; }
header status_h  { bit<8> parser_error; bit<8> checksum_error; bit<16> length; }
header signed_h  { int<12> x; int<4> y; }
header results_h { bit<32> r0; bit<32> r1; bit<32> r2; bit<32> r3; bit<32> r4; bit<32> r5; }
header tag_h     { bit<1> more; bit<7> value; }
header word_h    { bit<16> value; }
header options_h { bit<8> before; varbit<32> data; }
header sums_h    { bit<16> of_fields; bit<16> with_payload; }
header_union either_t { tag_h tag; word_h word; }

struct headers_t {
    request_h   request;
    status_h    status;
    results_h   results;
    signed_h    numbers;
    tag_h[3]    tags;
    tag_h[3]    copied_tags;
    either_t    either;
    either_t[2] eithers;
    options_h   options;
    options_h   copied_options;
    sums_h      sums;
}

struct metadata_t { bit<8> seen; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    value_set<bit<8>>(4) never_filled;

    state start {
        packet.extract(hdr.request);
        transition select(hdr.request.kind) {
            Case.ARITHMETIC:  numbers;
            Case.STACK:       tags;
            Case.UNION:       either;
            Case.UNION_STACK: eithers;
            Case.VARBIT:      options;
            Case.SKIP:        skip;
            Case.CHECKSUMS:   sums;
            default:          accept;
        }
    }

    state numbers { packet.extract(hdr.numbers); transition accept; }
    state sums    { packet.extract(hdr.sums); transition accept; }

    state tags {
        packet.extract(hdr.tags.next);
        meta.seen = meta.seen + (bit<8>) hdr.tags.last.value;
        transition select(hdr.tags.last.more) { 1: tags; 0: accept; }
    }

    state either {
        packet.extract(hdr.either.tag);
        transition select(hdr.request.a) { 0: accept; default: either_word; }
    }

    state either_word { packet.extract(hdr.either.word); transition accept; }

    state eithers {
        transition select(packet.lookahead<bit<4>>()) { 1: next_tag; 2: next_word; default: accept; }
    }

    state next_tag  { packet.extract(hdr.eithers.next.tag); transition eithers; }
    state next_word { packet.extract(hdr.eithers.next.word); transition eithers; }

    state options {
        packet.extract(hdr.options, (bit<32>) hdr.request.a);
        transition accept;
    }

    state skip {
        packet.advance((bit<32>) hdr.request.a);
        verify(hdr.request.b != 1, error.Refused);
        meta.seen = packet.lookahead<bit<8>>();
        transition select(hdr.request.b) {
            never_filled: numbers;
            2 .. 5:       sums;
            0 &&& 0xf0:   accept;
        }
    }
}

control VerifySums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.sums.isValid(), { hdr.request.a, hdr.request.b }, hdr.sums.of_fields,
                        HashAlgorithm.csum16);
        verify_checksum_with_payload(hdr.sums.isValid(), { hdr.request.a }, hdr.sums.with_payload,
                                     HashAlgorithm.csum16);
    }
}

control Arrive(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    register<bit<12>>(4) cells;

    action arithmetic(bit<8> a, bit<8> b) {
        int<12> x = hdr.numbers.x;
        int<12> y = (int<12>) hdr.numbers.y;
        hdr.results.r0 = (a + b) ++ (a - b) ++ (a * b) ++ (-a);
        hdr.results.r1 = (a |+| b) ++ (a |-| b) ++ (a << b) ++ (a >> b);
        hdr.results.r2 = (a & b) ++ (a | b) ++ (a ^ b) ++ ~a;
        hdr.results.r3 = (bit<32>) ((bit<12>) (x |+| y) ++ (bit<12>) (x |-| y));
        hdr.results.r4 = (bit<32>) (int<32>) (x >> 2);
        hdr.results.r5 = (bit<32>) ((bit<1>) (x < y) ++ (bit<1>) (a <= b) ++ (a > b ? a : b));
        hdr.numbers.x = x * y;
        hdr.numbers.y = -hdr.numbers.y;
    }

#define HASH(result, algorithm, base, size) \
    hash(hdr.results.result, HashAlgorithm.algorithm, base, \
         { hdr.request.a, 3w5, hdr.request.b, hdr.request.ethernet }, size)

    action hashes() {
        HASH(r0, crc16, 32w0, 33w0x100000000);
        HASH(r1, crc32, 32w0, 33w0x100000000);
        HASH(r2, csum16, 32w7, 32w1000);
        HASH(r3, identity, 32w0, 32w0xfffffffb);
        HASH(r4, xor16, 32w0, 33w0x100000000);
        HASH(r5, crc16_custom, 32w0, 32w0x10000);
        HASH(r5, crc32_custom, hdr.results.r5, (bit<32>) hdr.request.b);
    }

    apply {
        bit<8> a = hdr.request.a;
        bit<8> b = hdr.request.b;
        standard.egress_spec = 2;
        hdr.results.setValid();
        hdr.results = { (bit<32>) meta.seen, 0, 0, 0, 0, 0 };
        if (hdr.request.kind == Case.ARITHMETIC) {
            arithmetic(a, b);
        } else if (hdr.request.kind == Case.STACK) {
            hdr.copied_tags = hdr.tags;
            hdr.results.r1 = (bit<32>) hdr.tags[b].value;
            hdr.tags[b].value = 0x55;
            hdr.results.r2 = (bit<32>) (bit<1>) (hdr.tags[0] == hdr.copied_tags[0]);
            if (a == 1) {
                hdr.tags.pop_front(2);
            } else if (a == 2) {
                hdr.tags.push_front(1);
                hdr.tags[0] = { 1, 0x33 };
            }
        } else if (hdr.request.kind == Case.UNION) {
            hdr.results.r1 = (bit<32>) (bit<1>) hdr.either.isValid();
            if (b == 1) {
                hdr.either.tag = { 0, 0x44 };
            }
        } else if (hdr.request.kind == Case.UNION_STACK && a == 1) {
            hdr.eithers[0] = hdr.eithers[1];
        } else if (hdr.request.kind == Case.VARBIT) {
            hdr.copied_options = hdr.options;
            if (b == 1) {
                hdr.options.setInvalid();
            }
        } else if (hdr.request.kind == Case.HASHES) {
            hashes();
        } else if (hdr.request.kind == Case.REGISTER) {
            bit<12> cell = 0x777;
            cells.read(cell, (bit<32>) a);
            cells.write((bit<32>) a, cell + ((bit<12>) b << 4));
            hdr.results.r1 = (bit<32>) cell;
        } else if (hdr.request.kind == Case.MISCELLANY) {
            random(hdr.results.r1, 32w9, 32w9);
            assert(a != 0);
            assume(b != 0);
            log_msg("truncating to {} and {}", { a, b });
            truncate((bit<32>) a);
            truncate((bit<32>) b);
        }
    }
}

control Depart(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        hdr.status = { 0, (bit<8>) standard.checksum_error, (bit<16>) standard.packet_length };
#define REPORT(name, code) \
        if (standard.parser_error == error.name) { hdr.status.parser_error = code; }
        REPORT(PacketTooShort, 1)
        REPORT(NoMatch, 2)
        REPORT(StackOutOfBounds, 3)
        REPORT(HeaderTooShort, 4)
        REPORT(ParserInvalidArgument, 5)
        REPORT(Refused, 6)
        if (hdr.request.kind == Case.MISCELLANY && standard.ingress_global_timestamp > 0
                && standard.egress_global_timestamp >= standard.ingress_global_timestamp) {
            hdr.results.r2 = 1;
        }
    }
}

control UpdateSums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.sums.isValid(), { hdr.request.a, hdr.request.b }, hdr.sums.of_fields,
                        HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.sums.isValid(), { hdr.request.a }, hdr.sums.with_payload,
                                     HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

V1Switch(Parse(), VerifySums(), Arrive(), Depart(), UpdateSums(), Deparse()) main;
