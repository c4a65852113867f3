#include "../frame.p4"
control INGRESS {
    SEND
    direct_meter<bit<2>>(MeterType.bytes) police;
    action limit(bit<9> port) { police.read(meta.colour); send(port); }
    table t { key = { hdr.data.key : ternary; } actions = { limit; } meters = police; size = 16; }
    table kept { key = { hdr.data.tags : exact; } actions = { NoAction; } size = 2; }
    apply { meta.colour = 3; t.apply(); kept.apply(); hdr.data.note = (bit<16>) meta.colour; }
}
MAIN
