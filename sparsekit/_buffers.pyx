"""Arrays that grow without the GIL."""

from libc.stdlib cimport calloc, free


cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <stdint.h>
    #include <sys/mman.h>
    /* As NumPy does: a large array takes far fewer page faults this way. Only advice, so failure is harmless. */
    static void sk_prefer_huge_pages(void *memory, size_t size) {
        if (size >= (1 << 22)) madvise((void *)(((uintptr_t)memory | 4095) + 1), size - 4096, MADV_HUGEPAGE);
    }
    #else
    #define sk_prefer_huge_pages(memory, size)
    #endif
    """
    void sk_prefer_huge_pages(void*, size_t)


cdef enum:
    CACHE_LINE = 64


cdef inline void* aligned(void* memory) noexcept nogil:
    """Vector loads that straddle two cache lines cost double."""
    return <char*>memory + (CACHE_LINE - <size_t>memory % CACHE_LINE)


cdef class Arena:
    """Base of classes with growing arrays. It owns the memory behind each pointer attribute given to `reserve`."""

    cdef int reserve(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil:
        """Make the attribute at `pointer` hold at least `count` items. Old items stay; new ones are zero."""
        cdef int i = 0
        cdef size_t size = max(count, 1) * item_size
        while i < self._count and self._pointers[i] != pointer:
            i += 1
        if i == self._count:
            self._pointers[i] = <void**>pointer
            self._count += 1
        if size <= self._sizes[i]:
            return 0
        size = max(size, self._sizes[i] * 3 // 2)
        cdef void* memory = calloc(size + CACHE_LINE, 1)
        if memory == NULL:
            with gil:
                raise MemoryError(f"could not allocate {size / 1e9:.3g} GB")
        sk_prefer_huge_pages(memory, size)
        if self._sizes[i]:
            memcpy(aligned(memory), aligned(self._memory[i]), self._sizes[i])
        free(self._memory[i])
        self._memory[i], self._sizes[i], self._pointers[i][0] = memory, size, aligned(memory)
        return 0

    cdef int doubles(self, double** pointer, Py_ssize_t count) except -1 nogil:
        return self.reserve(pointer, count, sizeof(double))

    cdef int indices(self, Py_ssize_t** pointer, Py_ssize_t count) except -1 nogil:
        return self.reserve(pointer, count, sizeof(Py_ssize_t))

    def __dealloc__(self):
        for i in range(self._count):
            free(self._memory[i])
