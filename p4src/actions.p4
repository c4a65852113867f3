// The actions of `flows`. Include this in a control that has `frame` and `standard`.

@name(".forward")
action forward(port_t port) {
    standard.egress_spec = port;
}

@name(".route")
action route(port_t port, mac_t src_mac, mac_t dst_mac) {
    standard.egress_spec = port;
    frame.ethernet.src = src_mac;
    frame.ethernet.dst = dst_mac;

    // Patching the checksum (RFC 1624) covers IP options, and leaves other actions' packets alone.
    bit<17> sum = (bit<17>) ~frame.ipv4.checksum + 0xFEFF;
    bit<16> patched = ~(sum[15:0] + (bit<16>) sum[16:16]);
    frame.ipv4.checksum = frame.ipv4.ttl == 0 ? frame.ipv4.checksum : patched;
    frame.ipv4.ttl = frame.ipv4.ttl |-| 1;
}

@name(".multicast")
action multicast(bit<16> group) {
    mark_to_drop(standard);  // what becomes of group 0, which does not exist
    standard.mcast_grp = group;
}

@name(".punt")
action punt() {
    standard.egress_spec = CPU_PORT;
}

@name(".drop")
action drop() {
    mark_to_drop(standard);
}
