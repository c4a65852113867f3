#define DECIMAL_TYPE
#include "../students_router.p4"
