//! Families of genes whose counts often reflect the handling of a cell more than its biology.

/// Such a family, by the human and the mouse symbols of its genes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Mitochondrial,
    /// Ribosomal proteins and ribosomal RNA.
    Ribosomal,
    Haemoglobin,
    /// Abundant RNAs that stay in the nucleus.
    Nuclear,
}

const RIBOSOMAL_RNA: [&str; 9] =
    ["RNA18S", "RNA28S", "RNA45S", "RNA5-8S", "RNA5S", "RN18S", "RN28S", "RN45S", "GM42418"];
const NUCLEAR_RNA: [&str; 8] = ["MALAT1", "NEAT1", "XIST", "MEG3", "KCNQ1OT1", "MIAT", "RN7SK", "GM26917"];
const GLOBINS: [&str; 10] = ["HBA1", "HBA2", "HBB", "HBD", "HBE1", "HBG1", "HBG2", "HBM", "HBQ1", "HBZ"];

/// RPL13A, RPS4Y1 or RPLP0, but not the kinase RPS6KA1 or the pseudogene RPL13AP5.
fn is_ribosomal_protein(symbol: &str) -> bool {
    let Some(rest) = ["RPLP", "RPL", "RPS"].iter().find_map(|start| symbol.strip_prefix(start)) else {
        return false;
    };
    let ending = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    symbol == "RPSA"
        || (ending.len() < rest.len() && ["", "A", "L", "AL", "L1", "X", "Y1", "Y2"].contains(&ending))
}

impl Family {
    pub const ALL: [Self; 4] = [Self::Mitochondrial, Self::Ribosomal, Self::Haemoglobin, Self::Nuclear];

    /// A symbol may be joined to a genome or an id by an underscore.
    pub fn of(name: &str) -> Option<Self> {
        name.split('_').find_map(Self::of_symbol)
    }

    fn of_symbol(symbol: &str) -> Option<Self> {
        // R turns the hyphen of MT-CO1 into a full stop.
        let symbol = symbol.to_ascii_uppercase().replace('.', "-");
        let starts = |starts: &[&str]| starts.iter().any(|start| symbol.starts_with(start));
        if starts(&["MT-", "MTRNR"]) {
            Some(Self::Mitochondrial)
        } else if starts(&RIBOSOMAL_RNA) || is_ribosomal_protein(&symbol) {
            Some(Self::Ribosomal)
        } else if starts(&["HBA-", "HBB-"]) || GLOBINS.contains(&symbol.as_str()) {
            Some(Self::Haemoglobin)
        } else {
            NUCLEAR_RNA.contains(&symbol.as_str()).then_some(Self::Nuclear)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn genes_are_told_from_their_namesakes() {
        let members = [
            ("MT-CO1 mt-Nd1 MT.ATP6 MTRNR2L8 GRCh38_MT-ND4", Some(Family::Mitochondrial)),
            ("RPL13A Rps4x RPLP0 RPSA RPS4Y1 RPS18_ENSG00000231500 RNA18S5 Rn45s", Some(Family::Ribosomal)),
            ("HBB HBA2 Hba-a1 Hbb-bs", Some(Family::Haemoglobin)),
            ("MALAT1 Neat1", Some(Family::Nuclear)),
            ("MT2A MTOR RPS6KA1 RPL13AP5 RPS RP11-34P13.7 HBEGF HBP1 NEAT1P", None),
        ];
        for (symbols, family) in members {
            symbols.split(' ').for_each(|symbol| assert_eq!(Family::of(symbol), family, "{symbol}"));
        }
    }
}
