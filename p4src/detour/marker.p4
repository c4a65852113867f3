// The marker that a packet wears on a detour, and the state that goes with it inside a switch.

const bit<16> MARKER_ETHER_TYPE = 0x88B5;  // IEEE 802 Local Experimental EtherType 1

const bit<2> OUTBOUND = 0;  // on its way to the remote switch
const bit<2> HIT      = 1;  // on its way home, with an answer
const bit<2> MISS     = 2;  // on its way home, without one
const bit<2> GREETING = 3;  // a probe that crosses one link, and goes to the controller there

// Up to seven ports. On the way out, each hop takes its port from the low end, and the next switch
// adds the way back at the high end. So transit needs no entry, and a marked packet cannot loop.
typedef bit<63> route_t;

// The shape of an Ethernet header, with other uses for the addresses. After it come the key or the
// answer, the context, and the whole original frame.
header marker_h {
    route_t route;
    bit<3>  ahead;          // hops left to the remote switch
    bit<3>  behind;         // hops back to the home switch
    bit<1>  is_probe;       // the controller's: it takes a detour and reports back
    bit<2>  phase;
    bit<12> scope;          // which of the remote switch's guests it belongs to
    bit<12> table_number;
    bit<16> ether_type;
    bit<11> passed;         // a bit for each layer that this lookup has been through
    bit<9>  in_port;        // with `instance_type`, how the packet entered its home switch
    bit<3>  instance_type;
    bit<9>  length;         // the bytes between this header and the frame, for captures
}

// It follows a greeting's marker, and is filled in at the link's far end.
header greeting_h {
    bit<1024> room;  // for a packet-in header to be cut from
    bit<64>   seal;  // keeps it from applications, whoever has sent it
    bit<16>   port;
}

const bit<64> SEAL = 0x70346467a5c3e19b;

struct headers_t {
    marker_h   marker;
    greeting_h greeting;
}

const bit<3> PLAIN     = 0;
const bit<3> SUSPENDED = 1;
const bit<3> MARKED    = 2;
const bit<3> RETURNED  = 3;  // in egress: to be recirculated
const bit<3> RESUMED   = 4;
const bit<3> PROBED    = 5;  // a probe is back, and goes to the controller

// No packet arrives here. Only the port can steer the parser: a clone is parsed with stale metadata.
const bit<9> INNER_PORT = 511;

// The weaver adds the ingress port, the key and the context to this field list.
const bit<8> KEPT = 1;

struct detour_t {
    @field_list(KEPT) bit<3>  pass;
    @field_list(KEPT) route_t route;
    @field_list(KEPT) bit<3>  hops;
    @field_list(KEPT) bit<2>  phase;
    @field_list(KEPT) bit<12> scope;
    @field_list(KEPT) bit<12> table_number;
    @field_list(KEPT) bit<11> passed;
    @field_list(KEPT) bit<9>  in_port;
    @field_list(KEPT) bit<3>  instance_type;
}
