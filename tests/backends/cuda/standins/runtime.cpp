// Runs a kernel's threads as fibers, one block after another, and checks every access to memory.
//
// Kernels are compiled with -fsanitize=thread,bounds,alignment but linked to the hooks below, not to the
// sanitizers. An access must be aligned, and lie in one of the launch's arrays, the thread's stack or shared
// memory. It must not race with another block's, nor with another thread's between two barriers, nor read
// shared memory that the block has not written.

#define RUNTIME
#include "cuda_on_cpu.h"

#include <setjmp.h>
#include <stdio.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <vector>

Place place;

namespace {

constexpr int MAX_THREADS = 1024, STACK = 1 << 15, SEVERAL = -1, FINISHED = -1;

struct Range {
    const char *start, *end;
    bool holds(const char* at, size_t size) const { return at >= start && at + size <= end; }
};

// What has happened to four bytes of memory. An epoch is the time between two barriers.
struct History {
    long written = 0, read = 0;
    int writer = 0, reader = 0;
};

// For the arrays that a launch may write. Pages that nothing touches take no memory.
constexpr size_t GLOBAL_WORDS = size_t(1) << 34;
History* const global_shadow = (History*)mmap(nullptr, GLOBAL_WORDS * sizeof(History), PROT_READ | PROT_WRITE,
                                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

struct Fiber {
    sigjmp_buf resume;
    bool alive;
    int waits_at;
    alignas(64) char stack[STACK];
} fibers[MAX_THREADS];

sigjmp_buf scheduler;
const Entry* entry;
void** arguments;
const Range* arrays;
int array_count, written_count, current;
long epoch, block_epoch, launch_epoch, traffic[2];
std::vector<History> shadow;
const char* fault;
char message[200];

void yield(int waits_at)
{
    fibers[current].waits_at = waits_at;
    if (!sigsetjmp(fibers[current].resume, 0)) siglongjmp(scheduler, 1);
}

[[noreturn]] void fail(const char* cause)
{
    fault = cause;
    siglongjmp(scheduler, 1);
}

void serve()
{
    for (;;) {
        entry->call(arguments);
        yield(FINISHED);
    }
}

void start(Fiber& fiber)
{
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {fiber.stack, 0, STACK};
    makecontext(&context, serve, 0);
    fiber.alive = true;
    setcontext(&context);
}

__attribute__((noinline)) void resume(Fiber& fiber)
{
    if (sigsetjmp(scheduler, 0)) return;
    if (fiber.alive) siglongjmp(fiber.resume, 1);
    start(fiber);
}

void run_block(int threads)
{
    const Index size = place.block_size;
    block_epoch = epoch + 1;
    do {
        ++epoch;
        current = 0;
        for (place.thread.z = 0; place.thread.z < size.z; ++place.thread.z)
            for (place.thread.y = 0; place.thread.y < size.y; ++place.thread.y)
                for (place.thread.x = 0; place.thread.x < size.x; ++place.thread.x, ++current) {
                    resume(fibers[current]);
                    if (!fault && fibers[current].waits_at != fibers[0].waits_at)
                        fault = "a barrier that not every thread reaches";
                    if (fault) return;
                }
    } while (fibers[threads - 1].waits_at != FINISHED);
}

// Whether an earlier access may come after this one on a GPU. Shared memory is each block's own.
bool unordered(long then, int thread, bool shared)
{
    return then == epoch ? thread != current : !shared && then >= launch_epoch && then < block_epoch;
}

void check_races(History* words, size_t offset, size_t size, bool write, bool shared)
{
    for (size_t word = offset / 4; 4 * word < offset + size; ++word) {
        History& past = words[word];
        const bool others_read = unordered(past.read, past.reader, shared);
        if (unordered(past.written, past.writer, shared) || (write && others_read))
            fail(shared ? "a race in shared memory" : "a race in global memory");
        if (write) past.written = epoch, past.writer = current;
        else if (shared && past.written < block_epoch) fail("a read of shared memory before any write");
        else if (others_read) past.reader = SEVERAL;
        else past.read = epoch, past.reader = current;
    }
}

// Atomic writes, like reads, race only with plain writes.
inline void check(const char* at, size_t size, bool write, bool atomic = false)
{
    if (Range{fibers[current].stack, fibers[current].stack + STACK}.holds(at, size)) return;
    if (Range{(char*)&place, (char*)(&place + 1)}.holds(at, size)) return;
    if (Range{entry->shared, entry->end}.holds(at, size))
        return check_races(shadow.data(), at - entry->shared, size, write, true);
    History* words = global_shadow;
    for (int i = 0; i < array_count; words += (arrays[i].end - arrays[i].start + 3) / 4, ++i)
        if (arrays[i].holds(at, size)) {
            traffic[write] += size;
            if (i < written_count) check_races(words, at - arrays[i].start, size, write && !atomic, false);
            else if (write) fail("a write to a constant array");
            return;
        }
    if (write || !Range{entry->image, entry->shared}.holds(at, size)) fail("an access out of bounds");
}

}  // namespace

extern "C" {

void barrier(int line) { yield(line); }

float atomicAdd(float* at, float value)
{
    check((const char*)at, sizeof *at, true, true);
    return std::exchange(*at, *at + value);
}

// Runs the blocks from `first` on, and returns null or what went wrong. `bytes` gets those read and written.
// The arrays that the kernel may write come first among the ranges.
const char* launch(const Entry* kernel, void** values, const Range* ranges, int range_count, int writable,
                   const Index* grid, const Index* block, const Index* first, long* bytes)
{
    if (global_shadow == MAP_FAILED) return "the system refuses the address space for the race check";
    entry = kernel, arguments = values, arrays = ranges, array_count = range_count, written_count = writable;
    launch_epoch = epoch + 1;
    place.grid_size = *grid, place.block_size = *block;
    shadow.assign((entry->end - entry->shared) / 4 + 1, {});
    fault = nullptr, traffic[0] = traffic[1] = 0;
    for (place.block.z = first->z; place.block.z < grid->z; ++place.block.z)
        for (place.block.y = first->y; place.block.y < grid->y; ++place.block.y)
            for (place.block.x = first->x; place.block.x < grid->x; ++place.block.x) {
                run_block(block->x * block->y * block->z);
                if (!fault) continue;
                for (Fiber& fiber : fibers) fiber.alive = false;
                snprintf(message, sizeof message, "%s, in thread %d of block (%u, %u, %u)", fault, current,
                         place.block.x, place.block.y, place.block.z);
                return message;
            }
    bytes[0] = traffic[0], bytes[1] = traffic[1];
    return nullptr;
}

#define HOOKS(size) \
    void __tsan_read##size(const char* at) { check(at, size, false); } \
    void __tsan_write##size(const char* at) { check(at, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(const char* at, size_t size) { check(at, size, false); }
void __tsan_write_range(const char* at, size_t size) { check(at, size, true); }
void __tsan_init() {}
void __ubsan_handle_out_of_bounds(void*, void*) { fail("an index out of bounds"); }
void __ubsan_handle_type_mismatch_v1(void*, void*) { fail("a misaligned access"); }
}
