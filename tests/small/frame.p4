// What the small programs share. Each has an ingress of its own.
#include <core.p4>
#include <v1model.p4>

#ifndef TAG_BITS
#define TAG_BITS 32
#endif

@controller_header("packet_out")
header out_h { bit<16> flags; }
header ethernet_h { bit<48> dst; bit<48> src; bit<16> kind; }
header data_h { bit<8> key; bit<8> tags; bit<16> note; bit<16> length; }
header tag_h { bit<TAG_BITS> value; }
struct headers_t { out_h from_cpu; ethernet_h ethernet; data_h data; tag_h outer; tag_h inner; }
struct metadata_t { bit<2> colour; }

parser P(packet_in packet, out headers_t hdr, inout metadata_t meta,
         inout standard_metadata_t standard) {
    state start { transition select(standard.ingress_port) { 510: from_cpu; default: data; } }
    state from_cpu { packet.extract(hdr.from_cpu); transition data; }
    state data {
        packet.extract(hdr.ethernet);
        packet.extract(hdr.data);
        hdr.data.note = (bit<16>) standard.ingress_port;
        transition select(hdr.data.tags) { 0: accept; default: outer; }
    }
    state outer { packet.extract(hdr.outer); transition select(hdr.data.tags) { 1: accept; default: inner; } }
    state inner { packet.extract(hdr.inner); transition accept; }
}

#define INGRESS I(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard)
#define SEND action send(bit<9> port) { standard.egress_spec = port; }

control E(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply { hdr.data.length = (bit<16>) standard.packet_length; }
}
control C(inout headers_t hdr, inout metadata_t meta) { apply { } }
control D(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.ethernet); packet.emit(hdr.data); packet.emit(hdr.outer); packet.emit(hdr.inner); }
}
#define MAIN V1Switch(P(), C(), I(), E(), C(), D()) main;
