#include "../frame.p4"
@p4runtime_translation("example.org/port", 16) type bit<9> port_t;
control INGRESS {
    action send(port_t port) { standard.egress_spec = (bit<9>) port; }
    port_t in_port = (port_t) standard.ingress_port;
    table t { key = { hdr.data.key & 0x3c : exact @name("key"); in_port : exact @name("in_port"); } actions = { send; } }
    apply { t.apply(); }
}
MAIN
