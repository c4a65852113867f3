// The marker that a packet wears on a detour, and the state that goes with it inside a switch.

// The type only tells people and capture tools what they see. A switch knows a marker by its seal.
const bit<16> MARKER_ETHER_TYPE = 0x88B5;  // IEEE 802 Local Experimental EtherType 1

// A seal is a secret in the place of a frame's Ethernet addresses. The controller replaces these
// three values with random ones for each network (pipeline/seals.py).
const bit<96> LINK_SEAL       = 0x02d65ea1000102d65ea10001;  // on markers; only links see it
const bit<96> CONTROLLER_SEAL = 0x02d75ea1000202d75ea10002;  // on the CPU port, and on no link
const bit<96> GREETING_SEAL   = 0x00000000000002d85ea10003;  // a source address; hosts may see it
const bit<96> SOURCE_ADDRESS  = 0x000000000000ffffffffffff;

const bit<3> OUTBOUND = 0;  // on its way to the remote switch
const bit<3> HIT      = 1;  // on its way home, from a page that had an answer
const bit<3> MISS     = 2;  // on its way home, from a page that had none
const bit<3> GREETING = 3;  // from the controller: take the marker off, and send the rest
const bit<3> ESCAPED  = 4;  // crosses one link in front of a frame that itself begins with the seal

// Up to seven ports. On the way out, each hop takes its port from the low end, and the next switch
// adds the way back at the high end. So transit needs no entry, and a marked packet cannot loop.
typedef bit<63> route_t;

// It begins like an Ethernet header. After it come the best answer so far and the key, the context,
// and the whole original frame.
header marker_h {
    bit<96> seal;
    bit<16> ether_type;
    route_t route;
    bit<3>  ahead;          // hops left to the remote switch
    bit<3>  behind;         // hops back to the home switch
    bit<3>  phase;
    bit<1>  is_probe;       // the controller's: it takes a detour and reports back
    bit<1>  is_literal;     // the original frame begins with the seal too
    bit<1>  unused;
    bit<12> scope;          // which of the remote switch's pages it asks
    bit<12> table_number;
    bit<9>  in_port;        // with `instance_type`, how the packet entered its home switch
    bit<3>  instance_type;
    bit<9>  length;         // the bytes between this header and the frame, for captures
    bit<64> asked;          // a bit for each page that this lookup has asked
}

// A frame that crosses one link and goes to the controller there. The far end fills in the last two.
header greeting_h {
    bit<112>  ethernet;
    bit<1024> room;  // for a packet-in header to be cut from
    bit<96>   seal;  // tells the controller that this packet-in is no application's
    bit<16>   port;
}

struct headers_t {
    marker_h   marker;
    greeting_h greeting;
}

const bit<3> PLAIN     = 0;
const bit<3> LITERAL   = 1;  // a plain frame that begins with the seal, such as a replayed capture
const bit<3> SUSPENDED = 2;
const bit<3> MARKED    = 3;
const bit<3> RETURNED  = 4;  // in egress: to be recirculated
const bit<3> RESUMED   = 5;
const bit<3> PROBED    = 6;  // a probe is back, and goes to the controller

// No packet arrives here. Only the port can steer the parser: a clone is parsed with stale metadata.
const bit<9> INNER_PORT = 511;

// The weaver adds the ingress port, the key and the context to this field list.
const bit<8> KEPT = 1;

struct detour_t {
    @field_list(KEPT) bit<3>  pass;
    @field_list(KEPT) route_t route;
    @field_list(KEPT) bit<3>  hops;
    @field_list(KEPT) bit<1>  is_literal;
    @field_list(KEPT) bit<12> scope;
    @field_list(KEPT) bit<12> table_number;
    @field_list(KEPT) bit<64> asked;
    @field_list(KEPT) bit<9>  in_port;
    @field_list(KEPT) bit<3>  instance_type;
    bit<3> next_pass;  // the one after RETURNED
}
