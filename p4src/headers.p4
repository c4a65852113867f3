#ifndef P4DELEGATE_HEADERS_P4
#define P4DELEGATE_HEADERS_P4

typedef bit<9>  port_t;
typedef bit<48> mac_t;

const bit<16> ETHER_TYPE_IPV4 = 0x0800;
const bit<8>  IP_PROTO_TCP    = 6;
const bit<8>  IP_PROTO_UDP    = 17;

@controller_header("packet_in")
header packet_in_h {
    bit<16> ingress_port;
}

@controller_header("packet_out")
header packet_out_h {
    bit<16> egress_port;
}

header ethernet_h {
    mac_t   dst;
    mac_t   src;
    bit<16> ether_type;
}

header ipv4_h {
    bit<4>  version;
    bit<4>  ihl;
    bit<8>  tos;
    bit<16> total_length;
    bit<16> identification;
    bit<3>  flags;
    bit<13> fragment_offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv4_options_h {
    varbit<320> options;
}

// TCP and UDP both begin with their ports.
header l4_ports_h {
    bit<16> src;
    bit<16> dst;
}

struct frame_t {
    ethernet_h     ethernet;
    ipv4_h         ipv4;
    ipv4_options_h ipv4_options;
    l4_ports_h     l4;
}

// The fields that rules match. Those of an absent header stay 0.
struct flow_key_t {
    mac_t   eth_src;
    mac_t   eth_dst;
    bit<16> ether_type;
    bit<32> ipv4_src;
    bit<32> ipv4_dst;
    bit<8>  ip_proto;
    bit<16> l4_src;
    bit<16> l4_dst;
}

#define FLOW_KEYS(key_fields, standard)                    \
    standard.ingress_port : ternary @name("in_port");      \
    key_fields.eth_src    : ternary @name("eth_src");      \
    key_fields.eth_dst    : ternary @name("eth_dst");      \
    key_fields.ether_type : ternary @name("ether_type");   \
    key_fields.ipv4_src   : ternary @name("ipv4_src");     \
    key_fields.ipv4_dst   : ternary @name("ipv4_dst");     \
    key_fields.ip_proto   : ternary @name("ip_proto");     \
    key_fields.l4_src     : ternary @name("l4_src");       \
    key_fields.l4_dst     : ternary @name("l4_dst");

#endif
