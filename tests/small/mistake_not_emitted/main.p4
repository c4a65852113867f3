#define NOT_EMITTED
#include "../students_router.p4"
