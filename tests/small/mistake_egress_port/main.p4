#define EGRESS_PORT
#include "../students_router.p4"
