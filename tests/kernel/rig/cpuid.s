# void cpuid(u32 *eax, u32 *ebx, u32 *ecx, u32 *edx), in place of the kernel's native_cpuid.
# It runs at any address. patching.py appends the table: CpuidRows, and then a leaf of 0.
    .intel_syntax noprefix
    .equ ROW_BYTES, 28

    push rbx
    push r12
    mov r8, rdx
    mov r9, rcx
    mov r10d, [rdi]                 # the leaf
    mov r11d, [r8]                  # the subleaf
    mov eax, r10d
    mov ecx, r11d
    cpuid
    lea r12, [rip + table - ROW_BYTES]
next_row:
    add r12, ROW_BYTES
    cmp dword ptr [r12], 0
    je answer
    cmp [r12], r10d
    jne next_row
    cmp dword ptr [r12 + 4], -1     # any subleaf
    je change
    cmp [r12 + 4], r11d
    jne next_row
change:
    and eax, [r12 + 8]
    and ebx, [r12 + 8]
    and ecx, [r12 + 8]
    and edx, [r12 + 8]
    or eax, [r12 + 12]
    or ebx, [r12 + 16]
    or ecx, [r12 + 20]
    or edx, [r12 + 24]
answer:
    mov [rdi], eax
    mov [rsi], ebx
    mov [r8], ecx
    mov [r9], edx
    pop r12
    pop rbx
    ret

    .balign 4, 0xcc
table:
