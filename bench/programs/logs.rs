//! A log shipper whose strings and vectors all start empty and grow. It writes lines piece by piece,
//! groups them by host in a map of vectors of strings, and joins each full group into one batch.

use std::collections::{HashMap, VecDeque};
use std::fmt::Write;

#[cfg(keyheap)]
#[global_allocator]
static ALLOCATOR: keyheap::Keyheap = keyheap::Keyheap;

const LINES: u32 = 30_000;
const HOSTS: u32 = 600;
const LINES_IN_A_BATCH: usize = 100;
const BATCHES_KEPT: usize = 32;

struct Random(u32);

impl Random {
    fn below(&mut self, bound: u32) -> u32 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 17;
        self.0 ^= self.0 << 5;
        ((self.0 as u64 * bound as u64) >> 32) as u32
    }

    /// Small numbers are the likeliest.
    fn skewed(&mut self, bound: u32) -> u32 {
        let most = self.below(bound);
        self.below(most + 1)
    }
}

fn line(random: &mut Random) -> String {
    const FIELDS: [&str; 6] = ["status", "path", "user", "elapsed", "bytes_sent", "upstream_address"];
    let mut text = String::new();
    for _ in 0..=random.skewed(12) {
        let field = FIELDS[random.below(6) as usize];
        write!(text, "{field}={} ", random.skewed(100_000)).unwrap();
    }
    text
}

fn batch(host: &str, lines: Vec<String>) -> String {
    let mut text = String::new();
    for line in lines {
        text.push_str(host);
        text.push(' ');
        text.push_str(&line);
        text.push('\n');
    }
    text
}

#[no_mangle]
pub extern "C" fn run() -> u32 {
    let mut random = Random(1);
    let mut groups: HashMap<String, Vec<String>> = HashMap::new();
    let mut sent = VecDeque::new();
    let mut checksum = 0u32;
    for _ in 0..LINES {
        let host = format!("host-{}", random.skewed(HOSTS));
        let lines = groups.entry(host.clone()).or_default();
        lines.push(line(&mut random));
        if lines.len() < LINES_IN_A_BATCH {
            continue;
        }
        let text = batch(&host, std::mem::take(lines));
        checksum = checksum.wrapping_mul(31).wrapping_add(text.len() as u32);
        sent.push_back(text);
        if sent.len() > BATCHES_KEPT {
            sent.pop_front();
        }
    }
    checksum
}
