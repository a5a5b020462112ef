//! Chooses features by type and genome, and lines up the features of several inputs.

use indexmap::IndexMap;
use topicstream_store::{Error, Memory, Result, listing, message, option};

use super::notes::Notes;
use super::recipe::{Join, Recipe};
use super::selection::{DROPPED, Member, Selection};
use crate::names::{Feature, FeatureMatch, FeatureMatcher, Matcher, NameIndex, features};
use crate::read::part::Part;
use crate::table::TableReader;

const GENE_EXPRESSION: &str = "Gene Expression";
/// A column with more distinct values than this does not hold types or genomes; the rest go uncounted.
const MOST_TALLIED: usize = 1000;
/// The memory for each feature of the input in hand: a hash of its id, and its place.
pub(super) const BYTES_PER_FEATURE: usize = 32;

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
    /// Whether features without a type are taken to have the only one that is named.
    keeps_untyped: bool,
    genome: Option<&'a str>,
}

impl<'a> Choice<'a> {
    fn new(part: &Part, recipe: &'a Recipe, notes: &mut Vec<String>) -> Result<Self> {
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
        let untyped = part.names.features.saturating_sub(kinds.values().sum());
        if untyped > 0 && kinds.len() > 1 && recipe.feature_types.is_empty() && !wanted.is_empty() {
            let cause = format!(
                "{untyped} features have no feature type, and the others are {}",
                listing(kinds.keys())
            );
            let remedy = message![
                "pass ",
                option("feature_types").set_to("all"),
                " to keep them, or name the types to keep"
            ];
            return Err(Error::input(&part.input, cause, remedy));
        }
        let this = Self { kinds: wanted, keeps_untyped: kinds.len() == 1, genome };
        if untyped > 0 && !kinds.is_empty() {
            notes.push(format!(
                "{} {untyped} features without a type",
                if this.has_kind("") { "kept" } else { "left out" }
            ));
        }
        for (kind, count) in kinds.iter().filter(|(kind, _)| !this.has_kind(kind)) {
            notes.push(format!("left out {count} {kind} features (the feature type \"all\" keeps them)"));
        }
        for (genome, count) in genomes.iter().filter(|(genome, _)| !this.has_genome(genome)) {
            notes.push(format!("left out {count} features of genome {genome}"));
        }
        Ok(this)
    }

    fn has_kind(&self, kind: &str) -> bool {
        self.kinds.is_empty()
            || (kind.is_empty() && self.keeps_untyped)
            || self.kinds.iter().any(|wanted| wanted.eq_ignore_ascii_case(kind))
    }

    fn has_genome(&self, genome: &str) -> bool {
        genome.is_empty() || self.genome.is_none_or(|wanted| wanted == genome)
    }

    fn keeps(&self, feature: &Feature) -> bool {
        self.has_kind(feature.kind) && self.has_genome(feature.genome)
    }
}

/// The features of the inputs so far.
#[derive(Default)]
struct Union {
    known: FeatureMatcher,
    /// For each, how many inputs have it.
    holders: Vec<u32>,
}

impl Union {
    /// Where each feature of an input goes. With `is_needed_later`, the input's names are learned.
    fn place(
        &mut self,
        part: &Part,
        recipe: &Recipe,
        is_needed_later: bool,
        notes: &mut Vec<String>,
    ) -> Result<Vec<u32>> {
        let choice = Choice::new(part, recipe, notes)?;
        let count = part.names.features;
        let each = |visit: &mut dyn FnMut(usize, Feature)| {
            features::each_of(&part.feature_table(), &mut |row, feature| {
                if choice.keeps(&feature) && part.names.not_features.binary_search(&row).is_err() {
                    visit(row, feature);
                }
            })
        };
        let repeats =
            NameIndex::build(count, |add| each(&mut |row, feature| add(feature.key(), 0, row)))?.repeats();
        if repeats > 0 {
            notes.push(format!("{repeats} repeated feature ids are kept as separate features"));
        }
        let FeatureMatch { places: matched, by_symbol } = match self.holders.len() {
            0 => FeatureMatch { places: Vec::new(), by_symbol: 0 },
            _ => self.known.find(count, &each, recipe.matching, &part.input, "the inputs before it")?,
        };
        if by_symbol > 0 {
            notes.push(format!("{by_symbol} features were matched to those of earlier inputs by symbol"));
        }
        let mut places = vec![DROPPED; count];
        each(&mut |row, _| {
            places[row] = matched.get(row).copied().flatten().unwrap_or_else(|| {
                self.holders.push(0);
                self.holders.len() as u32 - 1
            });
        })?;
        if is_needed_later {
            self.known.learn(count, &each, |row| Some(places[row]))?;
        }
        Ok(places)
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
    let mut remarks: Vec<Vec<String>> = Vec::new();
    let inputs = parts.len();
    for (number, part) in (1..).zip(parts) {
        let count = part.names.features;
        held.grow_to(
            union.known.bytes()
                + BYTES_PER_FEATURE * count
                + if number < inputs { Matcher::bytes_for_features(count) } else { 0 },
        )?;
        let mut own = Vec::new();
        let places = union.place(&part, recipe, number < inputs, &mut own)?;
        places
            .iter()
            .filter(|&&place| place != DROPPED)
            .for_each(|&place| union.holders[place as usize] += 1);
        remarks.push(own);
        members.push(Member { keep: vec![true; part.names.cells], part, places });
    }
    notes.about_each(
        members
            .iter()
            .zip(&remarks)
            .flat_map(|(member, own)| own.iter().map(|note| (member.part.input.as_path(), note.as_str()))),
    );
    let everywhere: Vec<bool> = union.holders.iter().map(|&holders| holders as usize == inputs).collect();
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
