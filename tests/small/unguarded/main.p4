#include "../frame.p4"
control INGRESS {
    SEND
    table t { key = { hdr.data.key : exact; } actions = { send; } size = 16; }
    apply {
        t.apply();
        if (hdr.inner.isValid()) { hdr.data.note = (bit<16>) hdr.outer.value; }
        hdr.ethernet.src = (bit<48>) hdr.inner.value;
    }
}
MAIN
