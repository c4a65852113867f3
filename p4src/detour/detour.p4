// Flow delegation for one ternary table of a v1model program. Define CPU_PORT first.
#ifndef P4DELEGATE_DETOUR_P4
#define P4DELEGATE_DETOUR_P4

#include "marker.p4"
#include "parser.p4"
#include "table.p4"
#include "arrival.p4"
#include "departure.p4"
#include "egress.p4"

#endif
