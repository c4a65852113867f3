#ifndef P4DELEGATE_SIZES_P4
#define P4DELEGATE_SIZES_P4

// The controller replaces this with each switch's capacity when it pushes the pipeline.
const int FLOWS_SIZE = 1024;

const bit<9> CPU_PORT = 510;

#endif
