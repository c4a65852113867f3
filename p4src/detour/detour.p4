// For programs that adopted the detour by hand. These names do nothing any more but leave the table
// and its `_default` table where they were; the controller weaves the detour in, as for any program.
#ifndef P4DELEGATE_DETOUR_P4
#define P4DELEGATE_DETOUR_P4

header detour_marker_h {
    bit<8> unused;
}

struct detour_t {
    bool look_up;
    bool use_default;
}

#define DETOUR_KEYS(detour)
#define DETOUR_ACTIONS(detour) @defaultonly detour_miss(detour);

@name(".detour_miss")
action detour_miss(inout detour_t detour) {
    detour.use_default = true;
}

parser DetourParser(packet_in packet, out detour_marker_h marker, inout detour_t detour) {
    state start {
        transition accept;
    }
}

control DetourArrival(inout detour_marker_h marker, inout detour_t detour,
                      inout standard_metadata_t standard) {
    apply {
        detour.look_up = true;
    }
}

control DetourDeparture(inout detour_marker_h marker, in detour_t detour,
                        inout standard_metadata_t standard) {
    apply { }
}

control DetourEgress(in detour_marker_h marker, in detour_t detour) {
    apply { }
}

#endif
