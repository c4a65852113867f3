// The marker that a packet wears on a detour, and the state that goes with it inside a switch.

const bit<16> DETOUR_ETHER_TYPE = 0x88B5;  // IEEE 802 Local Experimental EtherType 1

const bit<7> DETOUR_OUTBOUND = 0;  // on its way to the remote switch
const bit<7> DETOUR_HIT      = 1;  // on its way home, with a decision
const bit<7> DETOUR_MISS     = 2;  // on its way home, without one

// A stack of up to seven ports, next port lowest, under a leading 1. Every hop pops one port,
// so transit needs no table entry and a marked packet cannot loop.
typedef bit<64> detour_route_t;
const detour_route_t DETOUR_EMPTY_ROUTE = 1;

// The marker is an Ethernet header of its own, in front of the whole original frame.
header detour_marker_h {
    bit<96>        addresses;    // the frame's own, so that captures stay readable
    bit<16>        ether_type;
    bit<1>         is_probe;     // the controller's: it takes a detour and reports back
    bit<7>         phase;
    bit<24>        delegation;
    bit<64>        fresh;        // a bit for each layer of aggregation rules not yet taken
    bit<16>        in_port;      // where the packet entered its home switch
    bit<16>        egress_spec;  // the decision
    bit<16>        mcast_grp;
    detour_route_t ahead;
    detour_route_t behind;
}

#ifndef DETOUR_FIELD_LIST
#define DETOUR_FIELD_LIST 200
#endif

struct detour_t {
    bool look_up;      // apply the delegated table
    bool use_default;  // apply its default action: no rule anywhere matches

    bit<24> scope;     // 0 for the switch's own packets, else the guest's delegation
    bit<96> addresses;
    bool    looks_marked;
    bit<24> delegation;  // set, with `route`, by an aggregation rule
    detour_route_t route;
    bool    missed;

    // These survive the recirculation that follows a miss.
    @field_list(DETOUR_FIELD_LIST) bit<1>  recirculates;
    @field_list(DETOUR_FIELD_LIST) bit<1>  is_probe;
    @field_list(DETOUR_FIELD_LIST) bit<9>  in_port;
    @field_list(DETOUR_FIELD_LIST) bit<64> fresh;
}

action detour_next_hop(inout detour_route_t ahead, out bit<9> port) {
    port = ahead[8:0];
    ahead = ahead >> 9;
}

action detour_turn_back(out detour_route_t ahead, inout detour_route_t behind, out bit<9> port) {
    ahead = behind;
    behind = DETOUR_EMPTY_ROUTE;
    detour_next_hop(ahead, port);
}
