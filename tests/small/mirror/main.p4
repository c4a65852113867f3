#include "../frame.p4"
control INGRESS {
    action send(bit<9> port) { standard.egress_spec = port; clone(CloneType.I2E, 1); }
    table t { key = { hdr.data.key : exact; } actions = { send; } size = 16; }
    apply { hdr.from_cpu.setInvalid(); t.apply(); }
}
MAIN
