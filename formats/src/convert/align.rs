//! Chooses features by type and genome, and lines up the features of several inputs by id.

use foldhash::HashMap;
use indexmap::IndexMap;

use super::part::Part;
use super::{Notes, Recipe};
use crate::labels::Feature;
use crate::{Error, Result, Rows, Watch, text};

const GENE_EXPRESSION: &str = "Gene Expression";
const DROPPED: u32 = u32::MAX;

/// One input's share of a [`Selection`].
pub(super) struct Member {
    pub part: Part,
    /// Which of its cells are kept.
    pub keep: Vec<bool>,
    /// Where each of its features goes, or `DROPPED`.
    places: Vec<u32>,
}

/// The cells and features that will make up the store.
pub(super) struct Selection {
    pub members: Vec<Member>,
    pub features: Vec<Feature>,
}

/// How many features have each non-empty value of a field.
fn tally<'a>(values: impl Iterator<Item = &'a String>) -> IndexMap<&'a str, usize> {
    let mut counts = IndexMap::new();
    for run in values.filter(|value| !value.is_empty()).collect::<Vec<_>>().chunk_by(|a, b| a == b) {
        *counts.entry(run[0].as_str()).or_default() += run.len();
    }
    counts
}

/// Which of a part's features have the wanted type and genome.
fn choose(part: &Part, features: &[Feature], recipe: &Recipe, notes: &mut Notes) -> Result<Vec<bool>> {
    let (kinds, genomes) =
        (tally(features.iter().map(|f| &f.kind)), tally(features.iter().map(|f| &f.genome)));
    let absent = |what: &str, wanted: &str, found: &IndexMap<&str, usize>| {
        let remedy =
            format!("the {what}s that it names: {}", text::listing(&found.keys().collect::<Vec<_>>()));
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
    let genome = recipe.read.genome.as_deref();
    if let Some(genome) = genome.filter(|genome| !genomes.contains_key(genome)) {
        return absent("genome", genome, &genomes);
    }
    let is_wanted =
        |kind: &str| wanted.is_empty() || wanted.iter().any(|wanted| wanted.eq_ignore_ascii_case(kind));
    for (kind, count) in kinds.iter().filter(|(kind, _)| !is_wanted(kind)) {
        notes
            .about(&part.input, &format!("left out {count} {kind} features (--feature-type all keeps them)"));
    }
    let in_genome = |found: &str| found.is_empty() || genome.is_none_or(|genome| genome == found);
    for (genome, count) in genomes.iter().filter(|(genome, _)| !in_genome(genome)) {
        notes.about(&part.input, &format!("left out {count} features of genome {genome}"));
    }
    Ok(features.iter().map(|f| is_wanted(&f.kind) && in_genome(&f.genome)).collect())
}

impl Selection {
    /// Selects every cell, and the union or intersection of the features. An id that an input
    /// repeats is never merged: its second occurrence meets the second in other inputs.
    pub fn align(parts: Vec<Part>, recipe: &Recipe, notes: &mut Notes) -> Result<Self> {
        let mut known: HashMap<String, Vec<u32>> = HashMap::default();
        let (mut features, mut members) = (Vec::<Feature>::new(), Vec::new());
        // For each feature, how many inputs have it, and the number of the last that does.
        let mut holders: Vec<(usize, usize)> = Vec::new();
        for (number, part) in parts.into_iter().enumerate() {
            let own = part.features()?;
            let (chosen, first_id) = (choose(&part, &own, recipe, notes)?, own[0].key().to_owned());
            let (before, mut places, mut repeats) = (features.len(), vec![DROPPED; own.len()], 0);
            known.reserve(own.len().saturating_sub(before));
            for ((feature, place), _) in own.into_iter().zip(&mut places).zip(chosen).filter(|f| f.1) {
                let namesakes = known.entry(feature.key().to_owned()).or_default();
                let taken = namesakes.partition_point(|&place| holders[place as usize].1 == number);
                if taken == namesakes.len() {
                    namesakes.push(features.len() as u32);
                    features.push(feature);
                    holders.push((0, number));
                }
                *place = namesakes[taken];
                holders[*place as usize] = (holders[*place as usize].0 + 1, number);
                repeats += usize::from(taken > 0);
            }
            if repeats > 0 {
                notes.about(
                    &part.input,
                    &format!("{repeats} repeated feature ids are kept as separate features"),
                );
            }
            if before > 0 && places.iter().all(|&place| place as usize >= before) {
                let earlier = features[0].key();
                let cause = format!(
                    "shares no feature id with the inputs before it ({first_id:?} against {earlier:?})"
                );
                return Err(Error::input(&part.input, cause, "give every input the same kind of feature id"));
            }
            members.push(Member { keep: vec![true; part.cells()], part, places });
        }
        let everywhere: Vec<bool> = holders.iter().map(|holder| holder.0 == members.len()).collect();
        let mut this = Self { members, features };
        let partial = everywhere.iter().filter(|&&all| !all).count();
        if partial > 0 && recipe.intersect {
            notes.add(format!("left out {partial} features that some input lacks"));
            this.retain_features(&everywhere);
        } else if partial > 0 {
            notes.add(format!(
                "{partial} features count as zero in inputs that lack them (--join intersection drops them)"
            ));
        }
        Ok(this)
    }

    pub fn cells(&self) -> usize {
        self.members.iter().map(|member| member.keep.iter().filter(|&&keep| keep).count()).sum()
    }

    /// The nonzeros before any filter.
    pub fn nonzeros(&self) -> u64 {
        self.members.iter().flat_map(|member| &member.part.chunks).map(|chunk| chunk.nonzeros).sum()
    }

    /// Drops the features for which `keep` is false.
    pub fn retain_features(&mut self, keep: &[bool]) {
        let mut next = 0..;
        let places: Vec<u32> =
            keep.iter().map(|&keep| if keep { next.next().unwrap_or(DROPPED) } else { DROPPED }).collect();
        for place in self.members.iter_mut().flat_map(|member| &mut member.places) {
            *place = places.get(*place as usize).copied().unwrap_or(DROPPED);
        }
        let mut keep = keep.iter();
        self.features.retain(|_| keep.next() == Some(&true));
    }

    /// Drops the selected cells for which `keep` is false.
    pub fn retain_cells(&mut self, keep: &[bool]) {
        let selected = self.members.iter_mut().flat_map(|member| &mut member.keep).filter(|kept| **kept);
        selected.zip(keep).for_each(|(kept, &keep)| *kept = keep);
    }

    /// Streams the selected counts in order.
    pub fn scan(
        &self,
        task: &str,
        watch: &Watch,
        mut visit: impl FnMut(Rows) -> Result<()> + Send,
    ) -> Result<()> {
        let (mut done, total) = (0, self.nonzeros() as usize);
        for member in &self.members {
            let unchanged = member.keep.iter().all(|&keep| keep)
                && member.places.iter().copied().eq(0..member.places.len() as u32);
            let select = |chunk: &crate::chunks::Chunk, rows: Rows| {
                if unchanged { rows } else { member.select(&rows, chunk.span().start) }
            };
            member.part.rows()?.scan(select, |chunk, rows| {
                done += chunk.nonzeros as usize;
                watch.step(task, done, total).and_then(|()| visit(rows))
            })?;
        }
        Ok(())
    }
}

impl Member {
    fn select(&self, rows: &Rows, first: usize) -> Rows {
        let mut selected = Rows::with_capacity(rows.indices.len());
        for ((indices, values), _) in rows.lines().zip(&self.keep[first..]).filter(|line| *line.1) {
            let placed = indices.iter().map(|&j| self.places[j as usize]).zip(values);
            placed.filter(|entry| entry.0 != DROPPED).for_each(|(place, &value)| selected.push(place, value));
            selected.end_line();
        }
        selected.canonicalise();
        selected
    }
}
