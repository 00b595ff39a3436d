/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* What resident.c and entry.c share. */

/* The addresses that residents' windows take. The host puts its libraries above them, and the kernel's memory is below. */
#define WINDOWS_START 0x400000000000UL
#define WINDOWS_END 0x600000000000UL

struct uml_pt_regs;

/* Says whether this host can have residents. The `common` addresses are the same in all of them. */
_Bool entry_prepare(unsigned long common_start, unsigned long common_length);
/* Runs the current resident until the host stops it with a signal, which this returns. `info` is a siginfo_t. */
int entry_run(struct uml_pt_regs *registers, void *info);
_Bool entry_map(unsigned long address, unsigned long length, int rights, int file, unsigned long long offset);
