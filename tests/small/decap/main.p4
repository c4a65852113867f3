#include "../frame.p4"
control INGRESS {
    SEND
    table t { key = { hdr.data.key : exact; } actions = { send; } size = 16; }
    apply {
        if (hdr.inner.isValid()) { hdr.outer = hdr.inner; hdr.inner.setInvalid(); }
        else { hdr.inner = hdr.outer; }  // which the switch leaves out of packet_length
        if (hdr.data.key[0:0] == 1) { hdr.outer = hdr.inner; hdr.inner = { 7 }; }
        t.apply();
    }
}
MAIN
