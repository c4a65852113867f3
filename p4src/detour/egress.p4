// First in egress. The rest of egress sees a packet once, when it finally leaves its home switch.
control DetourEgress(in detour_marker_h marker, in detour_t detour) {
    apply {
        if (detour.recirculates == 1) {
            recirculate_preserving_field_list(DETOUR_FIELD_LIST);
            exit;
        } else if (marker.isValid() || detour.is_probe == 1) {
            exit;
        }
    }
}
