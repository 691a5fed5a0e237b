//! The heap's fast paths, repeated here because a call to another module costs as much as they do.
//! Each makes every check that the heap does, and leaves for the import before it has changed
//! anything. assembly/layout.ts draws these structures.

use crate::imports;
use core::arch::wasm32;
use core::mem::{size_of, MaybeUninit};
use core::ptr::{addr_of, addr_of_mut, null_mut};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

// Generated from assembly/layout.ts by `npm run generate`.
const LAYOUT: u32 = 0x6b680001;
const SIGNATURE: usize = 0x6b657968;
const ROOT_ALIGNMENT: usize = 64;
const MAP_PAGE: usize = 1024;
const SMALLEST: usize = 8;
const CLASS_STEP: usize = 16;
const LARGEST_SMALL: usize = 1024;
const MOST_SLOTS: usize = 237;
const MOST_ROUNDING: u32 = 0xffff;
const LIVE: usize = 1;
const LONGEST_LOOP: usize = 248;
// End of the generated constants.

const WASM_PAGE: usize = 65536;

type Slot = *mut usize;
type Word = MaybeUninit<u64>;

/// The first free slot is in the low half and the credit in the high half, so one load reads both.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct List(u64);

impl List {
    fn new(head: usize, credit: i32) -> List {
        List((credit as u64) << 32 | head as u64)
    }

    fn head(self) -> usize {
        self.0 as usize
    }

    fn credit(self) -> i32 {
        (self.0 >> 32) as i32
    }
}

#[repr(C)]
struct Pool {
    list: List,
    rest: [u32; 14],
}

#[repr(C)]
struct Slab {
    guard: u32,
    pages: u32,
    pool: *mut Pool,
    capacity: u32,
    base: usize,
    reciprocal: u32,
    window: u32,
    bias: usize,
    block_size: usize,
    list: *mut List,
    rest: [u32; 9],
    slots: [usize; MOST_SLOTS],
}

#[repr(C)]
struct Root {
    signature: usize,
    map: *mut *mut Slab,
    page_count: usize,
    guest_layout: u32,
    guest_pools: *mut Pool,
}

// Until the heap has opened its pools, no size is small and no page is mapped. A heap that threads
// share never does.
const CLOSED: *const Root = &Root {
    signature: 0,
    map: null_mut(),
    page_count: 0,
    guest_layout: 0,
    guest_pools: null_mut(),
};
static mut ROOT: *const Root = CLOSED;
static mut POOLS: *mut Pool = null_mut();
static mut SMALL_BELOW: usize = 0;
static HAS_STARTED: AtomicBool = AtomicBool::new(false);

extern "C" {
    static __heap_base: u8;
}

/// A heap starts with a word that holds its own address ^ SIGNATURE.
unsafe fn find_root(step: usize) -> Option<*const Root> {
    let first = (addr_of!(__heap_base) as usize + step - 1) / step;
    (first..wasm32::memory_size(0) * (WASM_PAGE / step))
        .map(|index| (index * step) as *const Root)
        .find(|&root| (*root).signature == root as usize ^ SIGNATURE)
}

/// Rust has no constructors, so the first allocation does this.
#[cold]
unsafe fn start() {
    // A reserve is usually whole pages, and may be many.
    match find_root(WASM_PAGE).or_else(|| find_root(ROOT_ALIGNMENT)) {
        // The heap is among the guest's data and stack, or in another memory. This tells the host.
        None => imports::free(SIGNATURE as *mut u8),
        Some(root) if (*root).guest_layout == LAYOUT => {
            ROOT = root;
            POOLS = (*root).guest_pools;
            SMALL_BELOW = LARGEST_SMALL + 1;
        }
        Some(_) => {}
    }
    HAS_STARTED.store(true, Relaxed);
}

#[inline(always)]
unsafe fn ensure_started() {
    if !HAS_STARTED.load(Relaxed) {
        start()
    }
}

/// The block size of the class for a small request.
#[inline(always)]
fn round(size: usize) -> usize {
    if size > SMALLEST {
        (size + CLASS_STEP - 1) & !(CLASS_STEP - 1)
    } else {
        SMALLEST
    }
}

/// The pool for a small size, if its list has a block.
#[inline(always)]
unsafe fn ready_pool(size: usize) -> Option<*mut Pool> {
    // Volatile, or the compiler keeps a flag in its place and selects on that in every call.
    if size >= addr_of!(SMALL_BELOW).read_volatile() {
        return None;
    }
    let pool = POOLS.add(round(size) / CLASS_STEP);
    ((*pool).list.head() >= MAP_PAGE).then_some(pool)
}

#[inline(always)]
unsafe fn pop(pool: *mut Pool, size: usize) -> *mut u8 {
    let list = (*pool).list;
    let slot = list.head() as Slot;
    let slab = (slot as usize & !(MAP_PAGE - 1)) as *const Slab;
    let scaled = (slot as usize).wrapping_mul(round(size) / size_of::<Slot>());
    let address = scaled.wrapping_add((*slab).bias);
    (*pool).list = List::new(*slot, list.credit() + 1);
    *slot = LIVE;
    address as *mut u8
}

/// Finds a live block that the host has not stamped, and whose list has room.
#[inline(always)]
unsafe fn pushable(block: *mut u8) -> Option<(*mut Slab, Slot)> {
    let page = block as usize / MAP_PAGE;
    if page >= (*ROOT).page_count {
        return None;
    }
    let slab = *(*ROOT).map.add(page);
    if (slab as usize) < MAP_PAGE {
        return None;
    }
    let quotient = (block as usize).wrapping_sub((*slab).base) as u64 * (*slab).reciprocal as u64;
    let index = (quotient >> 32) as usize;
    if quotient as u32 > MOST_ROUNDING || index >= MOST_SLOTS {
        return None;
    }
    let slot = addr_of_mut!((*slab).slots[index]);
    (*slot == LIVE && (*(*slab).list).credit() > 0).then_some((slab, slot))
}

#[inline(always)]
unsafe fn push(list: *mut List, slot: Slot) {
    let old = *list;
    *slot = old.head();
    *list = List::new(slot as usize, old.credit() - 1);
}

pub unsafe fn malloc(size: usize) -> *mut u8 {
    if let Some(pool) = ready_pool(size) {
        return pop(pool, size);
    }
    ensure_started();
    imports::malloc(size)
}

pub unsafe fn free(block: *mut u8) {
    match pushable(block) {
        Some((slab, slot)) => push((*slab).list, slot),
        None => imports::free(block),
    }
}

pub unsafe fn calloc(count: usize, size: usize) -> *mut u8 {
    ensure_started();
    imports::calloc(count, size)
}

pub unsafe fn realloc(block: *mut u8, size: usize) -> *mut u8 {
    if let (Some(pool), Some((slab, slot))) = (ready_pool(size), pushable(block)) {
        let room = (*slab).block_size;
        if (*slab).pool == pool {
            return block;
        }
        // A short block of whole words that has outgrown its class.
        if room < size && room & !LONGEST_LOOP == 0 {
            let moved = pop(pool, size);
            for index in 0..room / size_of::<Word>() {
                // Volatile, so that the loop does not become a call of memcpy.
                let word = block.cast::<Word>().add(index).read_volatile();
                moved.cast::<Word>().add(index).write_volatile(word);
            }
            push((*slab).list, slot);
            return moved;
        }
    }
    ensure_started();
    imports::realloc(block, size)
}
