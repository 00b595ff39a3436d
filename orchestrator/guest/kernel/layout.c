// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Which programs need Linux's usual layout of memory, and so get no window (resident.c). It must be known before a program is
 * loaded, since moving out of the kernel's process leaves its addresses as they are.
 */
#include <linux/elf.h>
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <testbed.h>

static bool read_at(struct file *file, loff_t offset, void *bytes, size_t length)
{
	return kernel_read(file, bytes, length, &offset) == length;
}

/* ThreadSanitizer and MemorySanitizer work out where their tables are from an address, and refuse to start with unusual ones. */
static bool names_sanitizer(struct file *file, const Elf64_Shdr *section)
{
	const size_t length = section->sh_size;
	char *names = kvmalloc(length, GFP_KERNEL | __GFP_NOWARN);
	bool is_named = names && read_at(file, section->sh_offset, names, length) &&
			(strnstr(names, "__tsan_init", length) || strnstr(names, "__msan_init", length));

	kvfree(names);
	return is_named;
}

/* For the program that the current thread is about to load. */
bool layout_must_be_usual(void)
{
	struct file *file = current->mm->exe_file;
	Elf64_Ehdr header;
	Elf64_Shdr section;

	/* A debugger or `setarch -R` has asked for the same addresses as ever, or the program is built for its own. */
	if (!(current->flags & PF_RANDOMIZE) || !read_at(file, 0, &header, sizeof(header)) || header.e_type == ET_EXEC)
		return true;
	for (int number = 0; number < header.e_shnum; number++) {
		if (!read_at(file, header.e_shoff + number * sizeof(section), &section, sizeof(section)))
			break;
		/* The only table of strings that is loaded has the names of what the program imports and exports. */
		if (section.sh_type == SHT_STRTAB && section.sh_flags & SHF_ALLOC)
			return names_sanitizer(file, &section);
	}
	return false;
}
