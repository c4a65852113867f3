// Right after the delegated table. Ends ingress for packets that leave with a marker.
control DetourDeparture(inout detour_marker_h marker, in detour_t detour,
                        inout standard_metadata_t standard) {
    action mark() {
        marker = {
            addresses   = detour.addresses,
            ether_type  = DETOUR_ETHER_TYPE,
            is_probe    = 0,
            phase       = DETOUR_OUTBOUND,
            delegation  = detour.delegation,
            fresh       = detour.fresh,
            in_port     = (bit<16>) standard.ingress_port,
            egress_spec = 0,
            mcast_grp   = 0,
            ahead       = detour.route,
            behind      = DETOUR_EMPTY_ROUTE
        };
        detour_next_hop(marker.ahead, standard.egress_spec);
    }

    action record_decision() {
        marker.phase = detour.missed ? DETOUR_MISS : DETOUR_HIT;
        marker.egress_spec = (bit<16>) standard.egress_spec;
        marker.mcast_grp = standard.mcast_grp;
        standard.mcast_grp = 0;
        detour_turn_back(marker.ahead, marker.behind, standard.egress_spec);
    }

    apply {
        if (marker.isValid()) {
            record_decision();
            exit;
        } else if (detour.route == DETOUR_EMPTY_ROUTE) {
            mark_to_drop(standard);  // the rules behind this aggregation rule are in no table now
            exit;
        } else if (detour.delegation != 0) {
            mark();
            exit;
        }
    }
}
