/* Runs an exported model, or its inverse, from the file "in" to the file "out": on a computer, or on QEMU's
 * mps2-an386 through semihosting. "out" has the lag and the size of the state, and then for each sample the
 * outputs and the timer's counts. */
#include <stddef.h>
#include <stdint.h>

#include "my-stack.h"

#ifdef INVERSE
enum { INPUTS = MY_STACK_SENSORS, OUTPUTS = MY_STACK_DRIVES, LAG = MY_STACK_INVERSE_LAG };
#define OWN(word) my_stack_inverse_##word
#else
enum { INPUTS = MY_STACK_DRIVES, OUTPUTS = MY_STACK_SENSORS, LAG = 0 };
#define OWN(word) my_stack_##word
#endif

#ifdef __arm__
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004) /* it counts down */
#define TIMER_RELOAD REGISTER(0x40000008)
enum { HOST_OPEN = 1, HOST_WRITE = 5, HOST_READ = 6, HOST_EXIT = 0x18, READ_BINARY = 1, WRITE_BINARY = 5 };
enum { EXIT_WELL = 0x20026, EXIT_BADLY = 0x20023 };
static uint32_t input, output;

static uint32_t call_host(uint32_t operation, const void *argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static void open_files(void) {
    input = call_host(HOST_OPEN, (uint32_t[]){(uint32_t)"in", READ_BINARY, 2});
    output = call_host(HOST_OPEN, (uint32_t[]){(uint32_t)"out", WRITE_BINARY, 3});
}
static int get(void *to, size_t size) { return !call_host(HOST_READ, (uint32_t[]){input, (uint32_t)to, size}); }
static void put(void *from, size_t size) { call_host(HOST_WRITE, (uint32_t[]){output, (uint32_t)from, size}); }
#else
#include <stdio.h>
#define TIMER_VALUE 0u
static FILE *input, *output;

static void open_files(void) {
    input = fopen("in", "rb");
    output = fopen("out", "wb");
}
static int get(void *to, size_t size) { return (int)fread(to, size, 1, input); }
static void put(void *from, size_t size) { fwrite(from, size, 1, output); }
#endif

#ifdef CONDITION
#define MORE , (const my_stack_real[]){CONDITION}
#else
#define MORE
#endif
#ifdef INVERSE
#define MORE_AT_REST MORE
#else
#define MORE_AT_REST
#endif

static OWN(state) state;

__attribute__((noinline)) static void run(void) {
    my_stack_real in[INPUTS], out[OUTPUTS + 1] = {LAG, sizeof state};
    open_files();
    put(out, 2 * sizeof *out);
    /* Whatever the state held before must not matter. */
    for (size_t i = 0; i < sizeof state; i++) ((volatile uint8_t *)&state)[i] = 0xFF;
    for (long n = 0; get(in, sizeof in); n++) {
        uint32_t before;
#ifdef FOLLOWED /* so many rows are drives, which the prediction follows and the inverse goes on from */
        static my_stack_state followed;
        if (n < FOLLOWED) {
#ifdef SEVERAL
            if (!n) my_stack_init(&followed, in);
            my_stack_step(&followed, in, out);
            my_stack_inverse_resume(&state, &followed, out);
#else
            if (!n) my_stack_init(&followed, in[0]);
            my_stack_step(&followed, in[0]);
            out[0] = my_stack_inverse_resume(&state, &followed);
#endif
            put(out, sizeof out);
            continue;
        }
#endif
#ifdef SEVERAL
        if (!n) OWN(init)(&state, in);
        before = TIMER_VALUE;
        OWN(step)(&state, in, out);
#else
        if (!n) OWN(init)(&state, in[0] MORE_AT_REST);
        before = TIMER_VALUE;
        out[0] = OWN(step)(&state, in[0] MORE);
#endif
        out[OUTPUTS] = (my_stack_real)(before - TIMER_VALUE);
        put(out, sizeof out);
    }
}

#ifdef __arm__
static void on_fault(void) { call_host(HOST_EXIT, (void *)EXIT_BADLY); }

static void on_reset(void) {
    COPROCESSOR_ACCESS = 0xF << 20; /* the floating-point unit */
    __asm__ volatile("dsb; isb");
    TIMER_RELOAD = UINT32_MAX;
    TIMER_CONTROL = 1;
    run();
    call_host(HOST_EXIT, (void *)EXIT_WELL);
}

extern void stack_top(void);
__attribute__((section(".vectors"), used)) static void (*const VECTORS[])(void) = {stack_top, on_reset, [3] = on_fault};
#else
int main(void) {
    run();
    return 0;
}
#endif
