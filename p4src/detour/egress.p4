// The program's egress sees a packet once, when it leaves its home switch for good.
control DetourEgress(inout headers_t hdr, inout detour_t detour,
                     inout standard_metadata_t standard) {
    HOOK(hook_program)
    HOOK(hook_literal)  // the program's egress too

    // The next switch would take this frame for a marker, so it gets a real one that says otherwise.
    @name(".detour_escape")
    action escape() {
        hdr.marker = { LINK_SEAL, MARKER_ETHER_TYPE, 0, 0, 0, ESCAPED, 0, 0, 0, 0, 0, 0, 0, 0, 0 };
    }

    @name(".detour_leave")
    action leave() { }

    // The same ports as in `links`, which egress cannot apply.
    @name(".detour_exits")
    table exits {
        key = { standard.egress_port : exact @name("port"); }
        actions = { escape; leave; }
        const default_action = leave();
        size = 512;
    }

    apply {
        if (detour.pass == PLAIN) {
            hook_program.apply();
        } else if (detour.pass == RETURNED) {
            detour.pass = detour.next_pass;
            recirculate_preserving_field_list(KEPT);
        } else if (detour.pass == LITERAL) {
            exits.apply();
            hook_literal.apply();
        }
    }
}
