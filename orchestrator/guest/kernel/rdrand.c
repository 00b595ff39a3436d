// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * `rdrand` and `rdseed` would give programs the host's random numbers, and the host cannot trap them. So when a file's code is
 * mapped, each of them is changed, in that process's copy only, into an invalid instruction. That does trap, and is answered from
 * the seed. Both are 0f c7 and a byte from f0 to ff that names the register. The invalid one has c0 to c7 there.
 */
#include <linux/elf.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/ptrace.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <asm/processor-flags.h>
#include <testbed.h>
#include "../../x86/lib/inat.c"
#include "../../x86/lib/insn.c"

#define PIECE_BYTES (64 << 10)
/* The three bytes can also lie within other instructions, or in data. What comes before them tells. */
#define CONTEXT_BYTES 96
#define STARTS 16
/* Decoding that starts within an instruction has found the true boundaries after so many bytes. */
#define SETTLING_BYTES 32

/* A file that has been searched, and the offset of the last byte of each such instruction in it. */
struct searched_file {
	struct list_head link;
	u64 identity[6];
	size_t count;
	loff_t *sites;
};

/* No compiler gives a program these: they are invalid in 64 bits, or for input, output, segments and interrupts. */
static bool is_never_compiled(const struct insn *instruction)
{
	static const u8 opcodes[] = {
		0x06, 0x07, 0x0e, 0x16, 0x17, 0x1e, 0x1f, 0x27, 0x2f, 0x37, 0x3f, 0x60, 0x61, 0x6c, 0x6d, 0x6e, 0x6f,
		0x82, 0x8c, 0x8e, 0x9a, 0xa0, 0xa1, 0xa2, 0xa3, 0xc8, 0xca, 0xcb, 0xcd, 0xce, 0xcf, 0xd4, 0xd5, 0xd6,
		0xd7, 0xe4, 0xe5, 0xe6, 0xe7, 0xea, 0xec, 0xed, 0xee, 0xef, 0xf1, 0xfa, 0xfb,
	};

	return !instruction->vex_prefix.nbytes && memchr(opcodes, instruction->opcode.bytes[0], sizeof(opcodes));
}

/* Whether decoding from `start` leads through plausible code to an instruction whose last byte is `last`. */
static bool leads_to(const u8 *start, const u8 *last, int settling_bytes)
{
	struct insn instruction;

	for (const u8 *at = start; at <= last; at += instruction.length) {
		bool is_valid = !insn_decode(&instruction, at, last + 1 - at, INSN_MODE_64) && !is_never_compiled(&instruction);

		if (!is_valid && at >= start + settling_bytes)
			return false;
		if (!is_valid)
			instruction.length = 1;
		else if (at + instruction.length > last)
			return at + insn_offset_modrm(&instruction) == last && instruction.opcode.nbytes == 2 &&
			       !instruction.vex_prefix.nbytes && !memchr(at, 0xf3, last - at);
	}
	return false;
}

/* `first` is where the section starts, or else far enough before `last`. */
static bool is_instruction(const u8 *first, const u8 *last)
{
	int agreeing = 0;

	if (last - first < CONTEXT_BYTES)
		return leads_to(first, last, 0);
	for (int start = 0; start < STARTS; start++)
		agreeing += leads_to(last - CONTEXT_BYTES + start, last, SETTLING_BYTES);
	return agreeing > STARTS / 2;
}

static void search_section(struct searched_file *searched, struct file *file, const Elf64_Shdr *section, u8 *piece)
{
	const loff_t end = section->sh_offset + section->sh_size;

	for (loff_t next = section->sh_offset + 2; next < end;) {
		loff_t start = max_t(loff_t, section->sh_offset, next - CONTEXT_BYTES), position = start;
		ssize_t length = kernel_read(file, piece, min_t(loff_t, PIECE_BYTES, end - start), &position);

		if (start + length <= next)
			return;
		for (const u8 *last = piece + (next - start); last < piece + length; last++) {
			if (last[-1] != 0xc7 || last[-2] != 0x0f || *last < 0xf0 || !is_instruction(piece, last))
				continue;
			searched->sites = krealloc_array(searched->sites, searched->count + 1, sizeof(loff_t), GFP_KERNEL | __GFP_NOFAIL);
			searched->sites[searched->count++] = start + (last - piece);
		}
		next = start + length;
	}
}

/* Only the sections that are marked as code are searched, since a segment that can be executed may also hold constants. */
static void search(struct searched_file *searched, struct file *file)
{
	u8 *piece __free(kvfree) = kvmalloc(PIECE_BYTES, GFP_KERNEL | __GFP_NOFAIL);
	Elf64_Ehdr header;
	Elf64_Shdr section;
	loff_t position = 0;

	if (kernel_read(file, &header, sizeof(header), &position) != sizeof(header) || memcmp(header.e_ident, ELFMAG, SELFMAG))
		return;
	position = header.e_shoff;
	for (int left = header.e_shnum; left && kernel_read(file, &section, sizeof(section), &position) == sizeof(section); left--)
		if (section.sh_type == SHT_PROGBITS && section.sh_flags & SHF_EXECINSTR)
			search_section(searched, file, &section, piece);
}

static const struct searched_file *search_once(struct file *file)
{
	static LIST_HEAD(files);
	const struct inode *inode = file_inode(file);
	const u64 identity[] = { inode->i_sb->s_dev, inode->i_ino, inode->i_generation, inode->i_size,
				 inode_get_mtime_sec(inode), inode_get_mtime_nsec(inode) };
	struct searched_file *searched;

	list_for_each_entry(searched, &files, link)
		if (!memcmp(searched->identity, identity, sizeof(identity)))
			return searched;
	searched = kzalloc(sizeof(*searched), GFP_KERNEL | __GFP_NOFAIL);
	memcpy(searched->identity, identity, sizeof(identity));
	search(searched, file);
	list_add(&searched->link, &files);
	return searched;
}

static void rewrite_site(unsigned long address)
{
	u8 bytes[3];

	if (access_process_vm(current, address - 2, bytes, 3, FOLL_FORCE) != 3 || bytes[0] != 0x0f || bytes[1] != 0xc7)
		return;
	bytes[2] = 0xc0 | (bytes[2] & 7);
	access_process_vm(current, address, bytes + 2, 1, FOLL_FORCE | FOLL_WRITE);
}

/* Rewrites the code that the current process has mapped from files between these addresses. */
void rdrand_rewrite(unsigned long start, unsigned long end)
{
	while (thread_is_program() && start < end) {
		struct vm_area_struct *area;
		const struct searched_file *searched;
		struct file *file = NULL;
		loff_t offset, length;

		mmap_read_lock(current->mm);
		area = find_vma_intersection(current->mm, start, end);
		start = area ? area->vm_end : end;
		if (area && area->vm_file && (area->vm_flags & (VM_EXEC | VM_SHARED)) == VM_EXEC) {
			file = get_file(area->vm_file);
			offset = area->vm_pgoff << PAGE_SHIFT;
			length = area->vm_end - area->vm_start;
		}
		mmap_read_unlock(current->mm);
		if (!file)
			continue;
		searched = search_once(file);
		fput(file);
		for (size_t site = 0; site < searched->count; site++)
			if (searched->sites[site] >= offset && searched->sites[site] < offset + length)
				rewrite_site(start - length + searched->sites[site] - offset);
	}
}

bool rdrand_emulate(unsigned long *registers)
{
	static const u8 by_number[] = { HOST_AX, HOST_CX, HOST_DX, HOST_BX, HOST_SP, HOST_BP, HOST_SI, HOST_DI,
					HOST_R8, HOST_R9, HOST_R10, HOST_R11, HOST_R12, HOST_R13, HOST_R14, HOST_R15 };
	unsigned long *target;
	u8 bytes[MAX_INSN_SIZE];
	struct insn instruction;
	u64 number;
	int length;

	for (length = 0; length < 3 || bytes[length - 2] != 0xc7; length++)
		if (length == sizeof(bytes) || get_user(bytes[length], (u8 __user *)registers[HOST_IP] + length))
			return false;
	/* It is decoded as the rdrand that it was. */
	bytes[length - 1] ^= 0x30;
	if (bytes[length - 3] != 0x0f || bytes[length - 1] >> 3 != 0x1e ||
	    insn_decode(&instruction, bytes, length, INSN_MODE_64) || instruction.length != length)
		return false;

	number = get_random_u64();
	target = registers + by_number[(bytes[length - 1] & 7) + (X86_REX_B(instruction.rex_prefix.value) ? 8 : 0)];
	*target = instruction.opnd_bytes == 8 ? number : instruction.opnd_bytes == 4 ? (u32)number : (*target & ~0xffffUL) | (u16)number;
	registers[HOST_EFLAGS] &= ~(X86_EFLAGS_OF | X86_EFLAGS_SF | X86_EFLAGS_ZF | X86_EFLAGS_AF | X86_EFLAGS_PF);
	registers[HOST_EFLAGS] |= X86_EFLAGS_CF;
	registers[HOST_IP] += length;
	busy_note_call(0);
	return true;
}
