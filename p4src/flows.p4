// The bounded table that stands for the TCAM.
control Flows(inout frame_t frame, in flow_key_t key_fields, inout standard_metadata_t standard) {
#include "actions.p4"

    @name(".flows_counter")
    direct_counter(CounterType.packets_and_bytes) flows_counter;

    @name(".flows")
    table flows {
        key = { FLOW_KEYS(key_fields, standard) }
        actions = { forward; route; multicast; punt; drop; }
        default_action = drop();
        counters = flows_counter;
        support_timeout = true;
        size = FLOWS_SIZE;
    }

    apply {
        flows.apply();
    }
}
