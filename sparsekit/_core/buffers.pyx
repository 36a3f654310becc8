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
        const size_t page = 4096;
        const size_t least_size = 1 << 22; /* NumPy's threshold */
        uintptr_t inset = (uintptr_t)memory % page;
        if (size >= least_size) madvise((char *)memory - inset, size + inset, MADV_HUGEPAGE);
    }
    #else
    #define sk_prefer_huge_pages(memory, size)
    #endif
    """
    void sk_prefer_huge_pages(void*, size_t)


cdef enum:
    CACHE_LINE = 64
    LARGEST_CHUNK = 1 << 24  # bytes, unless one piece needs more; chosen by hand
    MALLOC_OVERHANG = 8      # bytes by which the mapping of an allocation may outrun it


cdef inline size_t padding(void* memory) noexcept nogil:
    """Return the bytes from this address to the next cache line. A vector load that straddles two costs double."""
    return CACHE_LINE - <size_t>memory % CACHE_LINE


cdef void* checked(void* memory, size_t size) except NULL nogil:
    """Return the result of allocating `size` bytes, or raise MemoryError if that failed."""
    if memory == NULL:
        with gil:
            raise MemoryError(f"could not allocate {size / 1e9:.3g} GB")
    return memory


cdef class Arena:
    """The base of classes with growing arrays. It owns the memory behind each pointer attribute given to `reserve`.

    Every array begins on a cache line, and may move when it grows.
    """

    cdef int reserve(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil:
        """Make the attribute at `pointer` hold at least `count` items. Old items stay; new ones are zero."""
        return self._resize(pointer, max(count, 1) * item_size, True)

    cdef int enlarge(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil:
        """Grow an array as `reserve` does, but leave new items unset, so that their pages cost nothing until used."""
        return self._resize(pointer, max(count, 1) * item_size, False)

    cdef int doubles(self, double** pointer, Py_ssize_t count) except -1 nogil:
        """Reserve an array of doubles."""
        return self.reserve(pointer, count, sizeof(double))

    cdef int indices(self, Py_ssize_t** pointer, Py_ssize_t count) except -1 nogil:
        """Reserve an array of indices."""
        return self.reserve(pointer, count, sizeof(Py_ssize_t))

    cdef int _resize(self, void* pointer, size_t size, bint clears) except -1 nogil:
        """Make the attribute at `pointer` hold at least `size` bytes."""
        cdef int slot = slot_of(self, pointer)
        cdef size_t old_size = self._sizes[slot]
        if size <= old_size:
            return 0
        size = max(size, old_size * 3 // 2)  # growing by a factor keeps the cost of all the copies linear

        cdef size_t old_padding = padding(self._memory[slot])
        cdef char* memory
        if old_size:
            memory = <char*>checked(realloc(self._memory[slot], size + CACHE_LINE), size)
        else:
            memory = <char*>checked(calloc(size + CACHE_LINE, 1), size)
        sk_prefer_huge_pages(memory, size + CACHE_LINE + MALLOC_OVERHANG)

        cdef char* items = memory + padding(memory)
        if padding(memory) != old_padding:
            memmove(items, memory + old_padding, old_size)
        if clears and old_size:
            memset(items + old_size, 0, size - old_size)
        self._memory[slot] = memory
        self._sizes[slot] = size
        self._pointers[slot][0] = items
        return 0

    cdef void* claim(self, size_t size) except NULL nogil:
        """Return `size` bytes that are not set and never move. Many large pieces cost less so than in one array."""
        size += (CACHE_LINE - size % CACHE_LINE) % CACHE_LINE
        if size > self._left or self._chunk == NULL:
            add_chunk(self, max(size, min(self._claimed, <size_t>LARGEST_CHUNK)))
        cdef char* piece = self._unclaimed
        self._unclaimed += size
        self._left -= size
        self._claimed += size
        return piece

    def __dealloc__(self):
        cdef void* chunk
        for slot in range(self._count):
            free(self._memory[slot])
        while self._chunk != NULL:
            chunk = self._chunk
            self._chunk = (<void**>chunk)[0]
            free(chunk)


cdef inline int slot_of(Arena arena, void* pointer) except -1 nogil:
    """Return the place of an attribute in the arena's tables, and enter it there if it is new."""
    cdef int slot
    for slot in range(arena._count):
        if arena._pointers[slot] == pointer:
            return slot
    if arena._count == MOST_ARRAYS:
        with gil:
            raise RuntimeError(f"{type(arena).__name__} has more arrays than an Arena can own: raise MOST_ARRAYS")
    arena._pointers[arena._count] = <void**>pointer
    arena._count += 1
    return arena._count - 1


cdef int add_chunk(Arena arena, size_t room) except -1 nogil:
    """Allocate a chunk with `room` bytes for pieces, from which the next ones will be cut."""
    cdef size_t size = room + 2 * CACHE_LINE  # one line for the link to the last chunk, and one for padding
    cdef void* chunk = checked(malloc(size), room)
    sk_prefer_huge_pages(chunk, size)
    (<void**>chunk)[0] = arena._chunk
    arena._chunk = chunk
    arena._unclaimed = <char*>chunk + CACHE_LINE + padding(chunk)
    arena._left = room
    return 0
