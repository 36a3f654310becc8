"""Arrays that grow without the GIL."""

from libc.stdlib cimport calloc, free, malloc, realloc


cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <stdint.h>
    #include <sys/mman.h>
    /* As NumPy does: a large array takes far fewer page faults this way. Only advice, so failure is harmless.
       It covers every page of the array, because realloc cannot move a mapping that advice has split. */
    static void sk_prefer_huge_pages(void *memory, size_t size) {
        uintptr_t inset = (uintptr_t)memory & 4095;
        if (size >= (1 << 22)) madvise((char *)memory - inset, size + inset, MADV_HUGEPAGE);
    }
    #else
    #define sk_prefer_huge_pages(memory, size)
    #endif
    """
    void sk_prefer_huge_pages(void*, size_t)


cdef enum:
    CACHE_LINE = 64
    LARGEST_CHUNK = 1 << 24


cdef inline size_t padding(void* memory) noexcept nogil:
    """Up to the next cache line, since vector loads that straddle two cost double."""
    return CACHE_LINE - <size_t>memory % CACHE_LINE


cdef void* checked(void* memory, size_t size) except NULL nogil:
    if memory == NULL:
        with gil:
            raise MemoryError(f"could not allocate {size / 1e9:.3g} GB")
    return memory


cdef class Arena:
    """Base of classes with growing arrays. It owns the memory behind each pointer attribute given to `reserve`."""

    cdef int reserve(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil:
        """Make the attribute at `pointer` hold at least `count` items. Old items stay; new ones are zero."""
        return self._resize(pointer, max(count, 1) * item_size, True)

    cdef int enlarge(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil:
        """As `reserve`, but new items are not set, so that the pages of a large array cost nothing until used."""
        return self._resize(pointer, max(count, 1) * item_size, False)

    cdef int _resize(self, void* pointer, size_t size, bint clears) except -1 nogil:
        cdef int i = 0
        while i < self._count and self._pointers[i] != pointer:
            i += 1
        if i == self._count:
            self._pointers[i] = <void**>pointer
            self._count += 1
        cdef size_t old = self._sizes[i], shift = padding(self._memory[i])
        if size <= old:
            return 0
        size = max(size, old * 3 // 2)
        cdef char* memory = <char*>checked(
            realloc(self._memory[i], size + CACHE_LINE) if old else calloc(size + CACHE_LINE, 1), size)
        sk_prefer_huge_pages(memory, size + CACHE_LINE + 8)
        if padding(memory) != shift:
            memmove(memory + padding(memory), memory + shift, old)
        if clears and old:
            memset(memory + padding(memory) + old, 0, size - old)
        self._memory[i], self._sizes[i], self._pointers[i][0] = memory, size, memory + padding(memory)
        return 0

    cdef void* claim(self, size_t size) except NULL nogil:
        """Memory that is not set, and never moves. Many large pieces cost less so than in one array that grows."""
        cdef size_t room
        cdef void* chunk
        size += (CACHE_LINE - size % CACHE_LINE) % CACHE_LINE
        if size > self._left or self._chunk == NULL:
            room = max(size, min(self._claimed, <size_t>LARGEST_CHUNK))
            chunk = checked(malloc(room + 2 * CACHE_LINE), room)
            sk_prefer_huge_pages(chunk, room + 2 * CACHE_LINE)
            (<void**>chunk)[0], self._chunk = self._chunk, chunk
            self._unclaimed, self._left = <char*>chunk + CACHE_LINE + padding(chunk), room
        self._unclaimed, self._left, self._claimed = self._unclaimed + size, self._left - size, self._claimed + size
        return self._unclaimed - size

    cdef int doubles(self, double** pointer, Py_ssize_t count) except -1 nogil:
        return self.reserve(pointer, count, sizeof(double))

    cdef int indices(self, Py_ssize_t** pointer, Py_ssize_t count) except -1 nogil:
        return self.reserve(pointer, count, sizeof(Py_ssize_t))

    def __dealloc__(self):
        for i in range(self._count):
            free(self._memory[i])
        cdef void* chunk
        while self._chunk != NULL:
            chunk, self._chunk = self._chunk, (<void**>self._chunk)[0]
            free(chunk)
