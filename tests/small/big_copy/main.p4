#define TAG_BITS 2000
#include "../frame.p4"
control INGRESS {
    SEND
    table t { key = { hdr.data.key : exact; } actions = { send; } size = 16; }
    apply {
        if (hdr.inner.isValid()) { tag_h first = hdr.outer; hdr.outer = hdr.inner; hdr.inner = first; }
        else if (hdr.outer.isValid()) { hdr.inner = { 7 }; }
        t.apply();
    }
}
MAIN
