// The part of the detour that is the same for every program. The weaver wraps this around a
// program's own parser, ingress and egress. A state or table called `hook_...` marks a place where it
// puts the program, or what it generates for each delegated table.
//
// A delegated lookup takes these passes:
//
//   home    PLAIN      the program runs up to the table, saves its context, and resubmits
//   home    SUSPENDED  marker, best answer, key and context go in front of the untouched frame
//   remote  MARKED     the key is looked up, and the better answer is kept
//   home    MARKED     the marker comes off, and the frame is recirculated
//   home    RESUMED    the program parses it, gets its context back, and asks on or acts
#include <core.p4>
#include <v1model.p4>

#include "marker.p4"
#include "parser.p4"
#include "ingress.p4"
#include "egress.p4"

control DetourDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

control NoChecksum(inout headers_t hdr, inout detour_t detour) {
    apply { }
}

V1Switch(DetourParser(), NoChecksum(), DetourIngress(), DetourEgress(), NoChecksum(),
         DetourDeparser()) main;
