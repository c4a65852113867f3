#define NO_CHECKSUM
#include "../students_router.p4"
