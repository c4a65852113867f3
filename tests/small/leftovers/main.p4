#include "../frame.p4"
struct learnt_t { bit<48> src; }
struct unused_t { bit<8> key; }
control INGRESS {
    action send(bit<9> port) { standard.egress_spec = port; digest<learnt_t>(1, { hdr.ethernet.src }); }
    table t { key = { hdr.data.key : exact; } actions = { send; } size = 16; }
    table again { key = { hdr.data.tags : exact; } actions = { send; } }
    table dead { key = { hdr.data.note : exact; } actions = { send; } }
    apply { bool debug = false; if (debug) { dead.apply(); digest<unused_t>(1, { 0 }); } t.apply(); again.apply(); }
}
MAIN
