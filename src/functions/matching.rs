//! `skywatch_match`, `skywatch_match_loose` and `skywatch_match_pdq`, which find the members of a list.

use crate::host::scalar::{Lists, Rows, ScalarFunction};
use crate::host::table_function::{Cell, Type};
use crate::locks::lock;
use crate::media::PdqList;
use crate::text::WordList;
use anyhow::Result;
use foldhash::quality::RandomState;
use hashlink::LruCache;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex};

const CACHED_LISTS: usize = 256;
const CACHED_MEMBERS: usize = 1_000_000;

/// The indexes of the lists that were used last, since DuckDB hands a list over anew for every 2,048 rows.
struct Cache<T> {
    hasher: RandomState,
    /// By a hash of the members.
    lists: Mutex<LruCache<u64, Arc<Indexed<T>>>>,
    index: fn(&[&str]) -> Result<T>,
}

struct Indexed<T> {
    members: Vec<String>,
    index: T,
}

impl<T> Cache<T> {
    fn new(index: fn(&[&str]) -> Result<T>) -> Self {
        Self { hasher: RandomState::default(), lists: Mutex::new(LruCache::new(CACHED_LISTS)), index }
    }

    fn get(&self, lists: &Lists, span: Range<usize>) -> Result<Arc<Indexed<T>>> {
        let mut hasher = self.hasher.build_hasher();
        lists.items(span.clone()).for_each(|member| member.hash(&mut hasher));
        let key = hasher.finish();
        if let Some(known) = lock(&self.lists).get(&key) {
            return Ok(Arc::clone(known));
        }
        let mut seen = foldhash::HashSet::default();
        let members = Vec::from_iter(lists.texts(span).filter(|member| seen.insert(*member)));
        let index = (self.index)(&members)?;
        let indexed = Arc::new(Indexed { members: members.into_iter().map(str::to_owned).collect(), index });
        let mut cached = lock(&self.lists);
        cached.insert(key, Arc::clone(&indexed));
        while cached.len() > 1 && cached.iter().map(|(_, list)| list.members.len()).sum::<usize>() > CACHED_MEMBERS {
            cached.remove_lru();
        }
        Ok(indexed)
    }

    /// For each row, the members of its second argument at the positions that `find` gives for its `needle`.
    fn search<N>(&self, rows: &Rows, needles: Vec<Option<N>>, find: impl Fn(&T, N) -> Vec<usize>) -> Result<Vec<Cell>> {
        let (lists, mut last) = (rows.lists(1), None::<(Range<usize>, Arc<Indexed<T>>)>);
        let search = |(needle, span): (Option<N>, &Option<Range<usize>>)| {
            let Some((needle, span)) = needle.zip(span.clone()) else { return Ok(Cell::Null) };
            let list = match last.take_if(|(known, _)| *known == span) {
                Some((_, list)) => list,
                None => self.get(&lists, span.clone())?,
            };
            let found = find(&list.index, needle).into_iter().map(|position| list.members[position].clone()).collect();
            last = Some((span, list));
            Ok(Cell::TextList(found))
        };
        needles.into_iter().zip(&lists.spans).map(search).collect()
    }
}

pub struct Match<const IS_LOOSE: bool>;

impl<const IS_LOOSE: bool> ScalarFunction for Match<IS_LOOSE> {
    const NAME: &str = if IS_LOOSE { "skywatch_match_loose" } else { "skywatch_match" };
    const ARGUMENTS: &[Type] = &[Type::Text, Type::TextList];
    const RESULT: Type = Type::TextList;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        static CACHES: LazyLock<[Cache<WordList>; 2]> = LazyLock::new(|| {
            [Cache::new(|list| WordList::new(list, false)), Cache::new(|list| WordList::new(list, true))]
        });
        CACHES[usize::from(IS_LOOSE)].search(rows, rows.texts(0), WordList::find)
    }
}

pub struct MatchPdq;

impl ScalarFunction for MatchPdq {
    const NAME: &str = "skywatch_match_pdq";
    const ARGUMENTS: &[Type] = &[Type::TextList, Type::TextList];
    const RESULT: Type = Type::TextList;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        static CACHE: LazyLock<Cache<PdqList>> = LazyLock::new(|| Cache::new(|list| Ok(PdqList::new(list))));
        let hashes = rows.lists(0);
        CACHE.search(rows, hashes.spans.clone(), |list, span| list.find(hashes.texts(span)))
    }
}
