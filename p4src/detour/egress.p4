// The program's egress sees a packet once, when it leaves its home switch for good.
control DetourEgress(inout headers_t hdr, inout detour_t detour,
                     inout standard_metadata_t standard) {
    HOOK(hook_program)

    apply {
        if (detour.pass == PLAIN) {
            hook_program.apply();
        } else if (detour.pass == RETURNED) {
            detour.pass = detour.phase == OUTBOUND ? PROBED : RESUMED;
            recirculate_preserving_field_list(KEPT);
        }
    }
}
