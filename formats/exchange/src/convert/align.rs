//! Chooses features by type and genome, and lines up the features of several inputs by id.

use foldhash::HashMap;
use indexmap::IndexMap;
use topicstream_store::{Error, Memory, Result, listing};

use super::notes::Notes;
use super::recipe::{Join, Recipe};
use super::selection::{DROPPED, Member, Selection};
use crate::names::{self, Feature, NameKey, features};
use crate::read::part::Part;
use crate::table::TableReader;

const GENE_EXPRESSION: &str = "Gene Expression";
/// A column with more distinct values than this does not hold types or genomes; the rest go uncounted.
const MOST_TALLIED: usize = 1000;
/// The memory for each distinct feature: its slot in a hash table that may be half empty, and a [`Place`].
pub(super) const BYTES_PER_FEATURE: usize = 64;

/// How many features have each non-empty value of a column.
fn tally(part: &Part, column: &str) -> Result<IndexMap<String, usize>> {
    let mut counts = IndexMap::<String, usize>::new();
    let mut last = 0;
    TableReader::open(&part.feature_table())?.each_text(column, |_, value| {
        // Features of one type come in runs.
        if counts.get_index(last).is_none_or(|(known, _)| known != value) {
            if value.is_empty() || (counts.len() == MOST_TALLIED && !counts.contains_key(value)) {
                return Ok(());
            }
            let entry = counts.entry(value.to_owned());
            last = entry.index();
            entry.or_default();
        }
        counts[last] += 1;
        Ok(())
    })?;
    Ok(counts)
}

/// The types and the genome to keep of one input.
struct Choice<'a> {
    /// Empty for all.
    kinds: Vec<&'a str>,
    genome: Option<&'a str>,
}

impl<'a> Choice<'a> {
    fn new(part: &Part, recipe: &'a Recipe, notes: &mut Notes) -> Result<Self> {
        let kinds = tally(part, "feature_type")?;
        let genome = recipe.read.genome.as_deref();
        let genomes = if genome.is_some() { tally(part, "genome")? } else { IndexMap::new() };
        let absent = |what: &str, wanted: &str, found: &IndexMap<String, usize>| {
            let remedy = format!("the {what}s that it names: {}", listing(found.keys()));
            Err(Error::input(&part.input, format!("has no {what} {wanted:?}"), remedy))
        };
        let asked: Vec<&str> = recipe.feature_types.iter().map(String::as_str).collect();
        let has = |kind: &str| kinds.keys().any(|found| found.eq_ignore_ascii_case(kind));
        let wanted = match asked[..] {
            [] if has(GENE_EXPRESSION) => vec![GENE_EXPRESSION],
            [GENE_EXPRESSION] if kinds.is_empty() => Vec::new(),
            _ if asked.contains(&"all") => Vec::new(),
            _ => asked,
        };
        if let Some(kind) = wanted.iter().find(|kind| !has(kind)) {
            return absent("feature type", kind, &kinds);
        }
        if let Some(genome) = genome.filter(|genome| !genomes.contains_key(*genome)) {
            return absent("genome", genome, &genomes);
        }
        let this = Self { kinds: wanted, genome };
        for (kind, count) in kinds.iter().filter(|(kind, _)| !this.has_kind(kind)) {
            notes.about(
                &part.input,
                &format!("left out {count} {kind} features (the feature type \"all\" keeps them)"),
            );
        }
        for (genome, count) in genomes.iter().filter(|(genome, _)| !this.has_genome(genome)) {
            notes.about(&part.input, &format!("left out {count} features of genome {genome}"));
        }
        Ok(this)
    }

    fn has_kind(&self, kind: &str) -> bool {
        self.kinds.is_empty() || self.kinds.iter().any(|wanted| wanted.eq_ignore_ascii_case(kind))
    }

    fn has_genome(&self, genome: &str) -> bool {
        genome.is_empty() || self.genome.is_none_or(|wanted| wanted == genome)
    }

    fn keeps(&self, feature: &Feature) -> bool {
        self.has_kind(feature.kind) && self.has_genome(feature.genome)
    }
}

/// One feature of the union.
struct Place {
    /// How many inputs have it, and the number of the last that does.
    holders: u32,
    last_holder: u32,
    /// The next place with the same id.
    namesake: Option<std::num::NonZeroU32>,
    /// At the first place of an id: the place that the id was last given.
    latest: u32,
}

/// The features of the inputs so far.
#[derive(Default)]
struct Union {
    /// The first place of each id.
    firsts: HashMap<NameKey, u32>,
    places: Vec<Place>,
}

impl Union {
    /// The place for the next feature with this id in input number `input`, and whether that input has
    /// had the id before. An id that an input repeats is never merged: its second occurrence meets the
    /// second in other inputs.
    fn place(&mut self, id: &str, input: u32) -> (u32, bool) {
        let new = self.places.len() as u32;
        let first = *self.firsts.entry(names::key(id)).or_insert(new);
        let is_repeat = self.places.get(first as usize).is_some_and(|place| place.last_holder == input);
        let mut place = first;
        if is_repeat {
            let latest = self.places[first as usize].latest as usize;
            place = self.places[latest].namesake.get_or_insert(new.try_into().expect("a place exists")).get();
        }
        if place == new {
            self.places.push(Place { holders: 0, last_holder: input, namesake: None, latest: new });
        }
        self.places[place as usize].holders += 1;
        self.places[place as usize].last_holder = input;
        self.places[first as usize].latest = place;
        (place, is_repeat)
    }
}

/// Selects every cell, and the union or intersection of the features.
pub(super) fn align<'a>(
    parts: Vec<Part<'a>>,
    recipe: &Recipe,
    memory: &Memory,
    notes: &mut Notes,
) -> Result<Selection<'a>> {
    let mut held = memory.hold(0, "the features of the inputs so far")?;
    let mut union = Union::default();
    let mut members: Vec<Member> = Vec::new();
    let mut first_ids = Vec::new();
    for (input, part) in (0..).zip(parts) {
        let choice = Choice::new(&part, recipe, notes)?;
        let before = union.places.len();
        union.firsts.reserve(part.names.features.saturating_sub(before));
        let mut places = vec![DROPPED; part.names.features];
        let mut repeats = 0;
        features::each(&part.feature_table(), |own, feature| {
            if own == 0 {
                first_ids.push(feature.key().to_owned());
            }
            if choice.keeps(&feature) {
                let (place, is_repeat) = union.place(feature.key(), input);
                places[own] = place;
                repeats += usize::from(is_repeat);
            }
            if own.is_multiple_of(1 << 14) {
                held.grow_to(BYTES_PER_FEATURE * union.places.len())
            } else {
                Ok(())
            }
        })?;
        if repeats > 0 {
            notes
                .about(&part.input, &format!("{repeats} repeated feature ids are kept as separate features"));
        }
        if before > 0 && places.iter().all(|&place| place as usize >= before) {
            let examples = format!("{:?} against {:?}", first_ids[input as usize], first_ids[0]);
            let cause = format!("shares no feature id with the inputs before it ({examples})");
            return Err(Error::input(&part.input, cause, "give every input the same kind of feature id"));
        }
        members.push(Member { keep: vec![true; part.names.cells], part, places });
    }
    let everywhere: Vec<bool> =
        union.places.iter().map(|place| place.holders as usize == members.len()).collect();
    drop(union);
    let mut selection = Selection { members, features: everywhere.len() };
    let partial = everywhere.iter().filter(|&&all| !all).count();
    if partial > 0 && recipe.join == Join::Intersection {
        notes.add(format!("left out {partial} features that some input lacks"));
        selection.retain_features(&everywhere);
    } else if partial > 0 {
        notes.add(format!(
            "{partial} features count as zero in inputs that lack them, unless a fit has those inputs as batches (joining by intersection drops them)"
        ));
    }
    Ok(selection)
}
