// First in ingress. Ends ingress for packets that are only passing through, and otherwise says
// whether to look the packet up. Afterwards `standard.ingress_port` is the original port.
control DetourArrival(inout detour_marker_h marker, inout detour_t detour,
                      inout standard_metadata_t standard) {
    @name(".detour_forged")
    counter(512, CounterType.packets) forged;

    @name(".detour_link_load")
    direct_counter(CounterType.packets_and_bytes) link_load;

    @name(".detour_trust")
    action trust() { }

    // The ports that face another switch.
    @name(".detour_links")
    table links {
        key = { standard.ingress_port : exact @name("port"); }
        actions = { trust; }
        const default_action = trust();
        counters = link_load;
        size = 512;
    }

    // The paper's backflow rules, one per port, come down to copying the decision.
    action backflow() {
        standard.ingress_port = (bit<9>) marker.in_port;
        standard.egress_spec = (bit<9>) marker.egress_spec;
        standard.mcast_grp = marker.mcast_grp;
        marker.setInvalid();
    }

    // A second pass without the marker, so that the rule that matches counts the true length.
    action prepare_second_pass() {
        detour.recirculates = 1;
        detour.is_probe = marker.is_probe;
        detour.in_port = (bit<9>) marker.in_port;
        detour.fresh = marker.fresh;
        standard.egress_spec = standard.ingress_port;
        marker.setInvalid();
    }

    bool from_switch = false;

    apply {
        if (detour.recirculates == 0) {
            if (links.apply().hit) {
                from_switch = true;
                marker.behind = marker.behind << 9 | (detour_route_t) standard.ingress_port;
            }
        }
        bool starts_probe = standard.ingress_port == CPU_PORT && marker.is_probe == 1;

        if (detour.recirculates == 1) {
            detour.recirculates = 0;
            detour.look_up = true;
            standard.ingress_port = detour.in_port;
            if (detour.is_probe == 1) {
                standard.egress_spec = CPU_PORT;
                exit;
            }
        } else if (!detour.looks_marked) {
            detour.fresh = ~64w0;
            detour.look_up = true;
        } else if (!marker.isValid() || !(from_switch || starts_probe)) {
            forged.count((bit<32>) standard.ingress_port);
            mark_to_drop(standard);
            exit;
        } else if (marker.ahead >> 9 != 0) {
            detour_next_hop(marker.ahead, standard.egress_spec);
            exit;
        } else if (marker.phase == DETOUR_OUTBOUND && marker.is_probe == 1) {
            marker.phase = DETOUR_MISS;
            detour_turn_back(marker.ahead, marker.behind, standard.egress_spec);
            exit;
        } else if (marker.phase == DETOUR_OUTBOUND) {
            standard.ingress_port = (bit<9>) marker.in_port;
            detour.scope = marker.delegation;
            detour.look_up = true;
        } else if (marker.phase == DETOUR_HIT) {
            backflow();
        } else {
            prepare_second_pass();
            exit;
        }
    }
}
