/* Starts driver.c on qemu's mps2-an386, a Cortex-M4, whose files are the host's.
 *
 * It is linked with --wrap=monitor_step, and so measures each step's instructions and stack. Under
 * -icount shift=6 an instruction takes 64 ns, which are 1.6 ticks of the board's 25 MHz. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "monitor.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TICKS_LEFT REGISTER(0xE000E018)
enum { ALL_TICKS = 0xFFFFFF, PAINTED_WORDS = 4096, PAINT = 0x5A5A5A5A };

void _start(void);
void __real_monitor_step(monitor_state *, const monitor_real *, const monitor_real *,
                         monitor_result *);

static unsigned long long all_ticks;
static unsigned long steps, most_ticks, deepest;

static void report(void)
{
    printf("%lu %lu %lu\n", (unsigned long)(all_ticks * 5 / 8 / steps), most_ticks * 5 / 8,
           4 * deepest);
}

void __wrap_monitor_step(monitor_state *state, const monitor_real *y, const monitor_real *u,
                         monitor_result *result)
{
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    if (steps++ == 0) atexit(report);
    for (int i = 1; i <= PAINTED_WORDS; i++) top[-i] = PAINT;
    const uint32_t before = TICKS_LEFT;
    __real_monitor_step(state, y, u, result);
    const uint32_t ticks = (before - TICKS_LEFT) & ALL_TICKS;
    all_ticks += ticks;
    if (ticks > most_ticks) most_ticks = ticks;
    for (unsigned long i = PAINTED_WORDS; i > deepest; i--)
        if (*(top - i) != PAINT) deepest = i;
}

static void reset(void)
{
    REGISTER(0xE000ED88) |= 0xF << 20; /* switch the floating-point unit on */
    REGISTER(0xE000E014) = ALL_TICKS;
    REGISTER(0xE000E010) = 5; /* count at the processor's clock */
    _start();
}

static void fault(void) { _Exit(3); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset, fault, fault, fault, fault, fault};
