// What the delegated table needs besides its own fields and actions. Applications see none of it.

#define DETOUR_KEYS(detour)                            \
    detour.scope : ternary @name("detour_scope");      \
    detour.fresh : ternary @name("detour_fresh");

#define DETOUR_ACTIONS(detour)                         \
    @tableonly detour_aggregate(detour);               \
    @defaultonly detour_miss(detour);

// An aggregation rule's action. Clearing the layer's bit keeps the packet from taking it twice.
@name(".detour_aggregate")
action detour_aggregate(inout detour_t detour, bit<24> delegation, bit<64> layer_bit,
                        detour_route_t route) {
    detour.delegation = delegation;
    detour.fresh = detour.fresh & ~layer_bit;
    detour.route = route;
}

@name(".detour_miss")
action detour_miss(inout detour_t detour) {
    detour.missed = true;
    detour.use_default = detour.scope == 0;
}
