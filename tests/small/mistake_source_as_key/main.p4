#define SOURCE_AS_KEY
#include "../students_router.p4"
