#define HOOK(name) table name { actions = { NoAction; } }

const int PERMITS = 4096;  // pages of one switch, and on one

control DetourIngress(inout headers_t hdr, inout detour_t detour,
                      inout standard_metadata_t standard) {
    HOOK(hook_program)  // the program's ingress, from its start
    HOOK(hook_attach)   // puts the best answer, the key and the context behind the marker
    HOOK(hook_look_up)  // looks the key up in the marker's scope, and keeps the better answer
    HOOK(hook_detach)   // takes the answer and the context off
    HOOK(hook_resume)   // restores the context, and goes on at the table's directory

    @name(".detour_link_load")
    direct_counter(CounterType.packets_and_bytes) link_load;

    @name(".detour_trust")
    action trust() { }

    @name(".detour_distrust")
    action distrust() { }

    @name(".detour_ignore")
    action ignore() { }

    // The ports that face another switch. The weaver applies it to plain packets too, for the load.
    // A port that is a link no longer gets `distrust`, since real markers may still come there.
    @name(".detour_links")
    table links {
        key = { standard.ingress_port : exact @name("port"); }
        actions = { trust; distrust; ignore; }
        const default_action = ignore();
        counters = link_load;
        size = 512;
    }

    @name(".detour_hold")
    action hold() {
        mark_to_drop(standard);
    }

    // A switch that is being filled would let out packets that its rules deny. So the controller
    // loads the program with `hold` as the default action, and changes that when all is there.
    @name(".detour_gate")
    table gate {
        actions = { trust; hold; }
        default_action = trust();
        size = 1;
    }

    // The pages whose rules are all here. For any other, "miss" would be a guess.
    @name(".detour_guests")
    table guests {
        key = {
            hdr.marker.table_number : exact @name("table_number");
            hdr.marker.scope        : exact @name("scope");
            hdr.marker.route        : exact @name("way_back");
            hdr.marker.behind       : exact @name("hops");
        }
        actions = { trust; }
        const default_action = trust();
        size = PERMITS;
    }

    // This switch's own pages. An answer that outlives its page is about rules that have moved.
    @name(".detour_awaited")
    table awaited {
        key = {
            hdr.marker.table_number : exact @name("table_number");
            hdr.marker.scope        : exact @name("scope");
            standard.ingress_port   : exact @name("port");
        }
        actions = { trust; }
        const default_action = trust();
        size = PERMITS;
    }

    // No packet meets it. Its entry's metadata says which controller is in charge of the switch.
    @name(".detour_charge")
    table charge {
        key = { detour.hops : exact @name("unused"); }
        actions = { trust; }
        const default_action = trust();
        size = 1;
    }

    // Ends the program's ingress. Only a resubmit gives back the frame as it came.
    @name(".detour_suspend")
    action suspend() {
        detour.pass = SUSPENDED;
        standard.ingress_port = INNER_PORT;
        resubmit_preserving_field_list(KEPT);
    }

    table hook_actions { actions = { suspend; } }  // for the weaver, which calls it for each table

    // Puts the marker on, and takes the first hop.
    action mark() {
        standard.egress_spec = detour.route[8:0];
        hdr.marker = {
            seal          = LINK_SEAL,
            ether_type    = MARKER_ETHER_TYPE,
            route         = detour.route >> 9,
            ahead         = detour.hops - 1,
            behind        = 0,
            phase         = OUTBOUND,
            is_probe      = 0,
            is_literal    = detour.is_literal,
            unused        = 0,
            scope         = detour.scope,
            table_number  = detour.table_number,
            in_port       = detour.in_port,
            instance_type = detour.instance_type,
            length        = 0,
            asked         = detour.asked
        };
    }

    action note_the_way_back() {
        hdr.marker.route[62:54] = standard.ingress_port;
        hdr.marker.behind = hdr.marker.behind + 1;
    }

    action go_out() {
        standard.egress_spec = hdr.marker.route[8:0];
        hdr.marker.route = hdr.marker.route >> 9;
        hdr.marker.ahead = hdr.marker.ahead - 1;
    }

    action go_back() {
        standard.egress_spec = hdr.marker.route[62:54];
        standard.mcast_grp = 0;  // these two may have been part of the key
        standard.priority = 0;
        hdr.marker.route = hdr.marker.route << 9;
        hdr.marker.behind = hdr.marker.behind - 1;
    }

    // Only a recirculation gives the frame its own length again, for counters and clones. Probes
    // take it too, and so stay behind the packets that they follow.
    action come_home(bit<3> next_pass) {
        detour.pass = RETURNED;
        detour.next_pass = next_pass;
        detour.is_literal = hdr.marker.is_literal;
        detour.table_number = hdr.marker.table_number;
        detour.asked = hdr.marker.asked;
        detour.in_port = hdr.marker.in_port;
        detour.instance_type = hdr.marker.instance_type;
        standard.egress_spec = standard.ingress_port;
        standard.ingress_port = INNER_PORT;
        hdr.marker.setInvalid();
    }

    // The frame only begins like a marker. A resubmit gives it to the program's parser.
    action take_literally() {
        detour.pass = LITERAL;
        detour.in_port = standard.ingress_port;
        standard.ingress_port = INNER_PORT;
        resubmit_preserving_field_list(KEPT);
    }

    // Each condition costs BMv2 time, so the frequent passes are told apart first.
    apply {
        if (detour.pass <= LITERAL) {
            switch (gate.apply().action_run) {
                trust: { hook_program.apply(); }
            }
        } else if (hdr.marker.isValid() && standard.ingress_port != CPU_PORT) {
            switch (links.apply().action_run) {
                ignore: { take_literally(); }
                distrust: { mark_to_drop(standard); }
                trust: {
                    if (hdr.marker.phase == OUTBOUND) {
                        note_the_way_back();
                        if (hdr.marker.ahead != 0) {
                            go_out();
                        } else if (hdr.marker.is_probe == 1) {
                            hdr.marker.phase = MISS;
                            go_back();
                        } else if (guests.apply().hit) {
                            hdr.marker.phase = MISS;
                            hook_look_up.apply();
                            go_back();
                        } else {
                            mark_to_drop(standard);
                        }
                    } else if (hdr.marker.phase == ESCAPED) {
                        hdr.marker.in_port = standard.ingress_port;
                        come_home(LITERAL);
                    } else if (hdr.marker.behind != 0) {
                        go_back();
                    } else if (hdr.marker.is_probe == 1) {
                        come_home(PROBED);
                    } else if (awaited.apply().hit) {
                        come_home(RESUMED);
                        hook_detach.apply();
                    } else {
                        mark_to_drop(standard);
                    }
                }
            }
        } else if (detour.pass == RESUMED) {
            detour.pass = (bit<3>) detour.is_literal;  // PLAIN or LITERAL
            hook_resume.apply();
        } else if (detour.pass == SUSPENDED) {
            if (detour.hops == 0) {
                mark_to_drop(standard);  // the rules behind this aggregation rule are in no table
            } else {
                mark();
                hook_attach.apply();
            }
        } else if (detour.pass == PROBED) {
            standard.egress_spec = CPU_PORT;
        } else if (hdr.marker.isValid()) {  // from the controller
            hdr.marker.seal = LINK_SEAL;
            if (hdr.marker.ahead == 0) {
                standard.egress_spec = CPU_PORT;  // it only waits for what this switch is doing
            } else {
                go_out();
            }
            if (hdr.marker.phase == GREETING) {
                hdr.marker.setInvalid();
            }
        } else if (hdr.greeting.isValid()) {  // on any port, since it is how links are found
            hdr.greeting.seal = CONTROLLER_SEAL;
            hdr.greeting.port = (bit<16>) standard.ingress_port;
            standard.egress_spec = CPU_PORT;
        } else {
            take_literally();
        }
        hook_actions.apply();  // the weaver ends the control before this
        charge.apply();
    }
}
