//! Shares one copy of equal strings, to save memory.
//! Resources that read the same project hold the same flags, and most select by the same labels.

use parking_lot::Mutex;
use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

/// A larger string is not shared, as it is not worth keeping until the next sweep.
const LARGEST: usize = 8 << 10;
const FEWEST_TO_SWEEP: usize = 64;

#[derive(Default)]
struct Pool {
    texts: HashSet<Arc<str>>,
    in_use_at_last_sweep: usize,
}

impl Pool {
    fn share(&mut self, text: Arc<str>) -> Arc<str> {
        if text.len() > LARGEST {
            return text;
        }
        if let Some(known) = self.texts.get(&text) {
            return known.clone();
        }
        if self.texts.len() >= FEWEST_TO_SWEEP + self.in_use_at_last_sweep * 5 / 4 {
            self.texts.retain(|text| Arc::strong_count(text) > 1);
            self.in_use_at_last_sweep = self.texts.len();
        }
        self.texts.insert(text.clone());
        text
    }
}

pub fn share(text: Arc<str>) -> Arc<str> {
    static POOL: LazyLock<Mutex<Pool>> = LazyLock::new(Mutex::default);
    POOL.lock().share(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_texts_are_one_and_unused_ones_are_let_go() {
        let mut pool = Pool::default();
        let kept = pool.share("kept".into());
        for n in 0..1000 {
            pool.share(n.to_string().into());
        }
        assert!(Arc::ptr_eq(&kept, &pool.share("kept".into())));
        assert!(pool.texts.len() <= FEWEST_TO_SWEEP + 1);
    }
}
