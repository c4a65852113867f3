// The bounded table that stands for the TCAM.
control Flows(inout frame_t frame, in flow_key_t key_fields, inout detour_t detour,
              inout standard_metadata_t standard) {
#include "actions.p4"

    @name(".flows_counter")
    direct_counter(CounterType.packets_and_bytes) flows_counter;

    @name(".flows")
    table flows {
        key = { FLOW_KEYS(key_fields, standard) DETOUR_KEYS(detour) }
        actions = { forward; route; multicast; punt; drop; DETOUR_ACTIONS(detour) }
        const default_action = detour_miss(detour);
        counters = flows_counter;
        support_timeout = true;
        size = FLOWS_SIZE;
    }

    // What applications see as the default action of `flows`. Guest packets never get here.
    @name(".flows_default")
    table flows_default {
        actions = { forward; route; multicast; punt; drop; }
        default_action = drop();
    }

    apply {
        if (detour.look_up) {
            flows.apply();
        }
        if (detour.use_default) {
            flows_default.apply();
        }
    }
}
